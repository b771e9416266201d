"""Each claim's outstanding amount, learned from how claims in like states went on.

``model`` runs the fit in this order:

1. The shared parts cut the book into steps of time, and estimate what the calendar has done to all claims at once.
2. ``histories`` restates each claim's past at today's prices, pace and strength of case reserves.
3. ``features`` describes each state, and ``values`` finds what a claim in it has still to pay. It leans on
   ``temporal_difference`` for the solver, ``tail`` for the oldest claims and ``afterlife`` for closed ones.
4. ``donors`` files past steps for simulated claims to copy, and ``outlook`` keeps all that a simulation needs.

``simulation`` then prepares each draw, and ``lanes`` is the compiled program that follows its claims.
"""
