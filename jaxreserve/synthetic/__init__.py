"""Books of claims whose future is known, for examples, tests and back-tests.

``scenarios`` names them all. Each generator makes a ``SyntheticBook`` from a number of claims and a NumPy generator.
A seed must go on giving the same book, so the order of random draws is part of a generator's behaviour.
"""
