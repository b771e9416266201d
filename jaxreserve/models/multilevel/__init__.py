"""The multivariate multilevel model of Côté, Genest and Stephens (2022).

``problem`` poses a book as files, grouped by accident. ``kinds`` and ``amounts`` are the two regressions. ``sweep``
samples them in turn with what is missing or still open, and ``outlook`` draws the future. ``model`` is the interface.
"""
