"""Claims that have occurred and are not yet reported.

``occurrence`` and ``arrivals`` tabulate when claims occur and how long they take to be reported. ``report_counts``,
``speed_regression`` and ``speed_sampling`` estimate the ``speed`` of reporting, at which the delays are restated.
``sweep`` then samples occurrence and delay, ``fit`` runs it beside a model, and ``claims`` draws the unreported claims.
"""
