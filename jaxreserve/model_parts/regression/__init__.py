"""Regression on covariates.

``design`` makes the columns, and ``selection`` says which of them each part of a model uses. ``categorical`` and
``severity`` fit them, ``estimates`` draws the parameters, and ``coefficients`` states them in the units of the user.
"""
