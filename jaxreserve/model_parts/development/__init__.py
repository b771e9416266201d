"""Claims as waits and payments, and the simulator for any model that gives those two their distributions.

This is the partial payment process of Haastrup and Arjas (1996), section 3.1, on a clock of whole ticks.

- ``events`` and ``spells`` turn a book into the waits between each claim's events.
- ``restatement`` brings them to today's prices and pace, and ``calendars`` takes simulated events back.
- ``landmarks`` gives spells the case reserves that their claims had at earlier dates.
- ``history`` and ``factors`` say what a hazard may depend on.
- ``hazards`` and ``waits`` draw a claim's next event, and ``reopening`` finds the closed claims that may have one.
- ``lanes`` is the compiled simulator, ``simulation`` feeds it its ``inputs``, and ``fit`` offers it as a model's fit.
"""
