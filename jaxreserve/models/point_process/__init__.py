"""The marked point process of Haastrup and Arjas (1996), with factors for claim history and covariates.

``timing`` and ``sizes`` tabulate two of the posterior's three independent blocks; the third, of arrivals, is shared
with other models. ``size_draws`` simulates a payment's size, and ``model`` puts the blocks together.
"""
