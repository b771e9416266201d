"""Claims that have occurred and are not yet reported.

``occurrence`` and ``arrivals`` tabulate when claims occur and how long they take to be reported. ``sweep`` samples
both, ``fit`` runs it beside a model, and ``claims`` draws the unreported claims themselves.
"""
