"""Regression on covariates.

``design`` makes the columns, ``categorical`` and ``severity`` fit them, ``estimates`` draws the parameters, and
``coefficients`` states them in the units of the user.
"""
