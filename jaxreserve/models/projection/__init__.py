"""The default model: each claim's outstanding amount, learned from how claims in like states went on.

``model`` runs the fit in this order:

1. ``states`` cuts the book into steps of time, with a row for each claim and step.
2. ``pace`` and ``prices`` estimate what the calendar has done to all claims at once.
3. ``features`` describes each state, and ``values`` finds what a claim in it has still to pay. It leans on
   ``temporal_difference`` for the solver, ``tail`` for the oldest claims and ``afterlife`` for closed ones.
4. ``donors`` files past steps for simulated claims to copy, and ``outlook`` keeps all that a simulation needs.

``simulation`` then prepares each draw, and ``lanes`` is the compiled program that follows its claims.
"""
