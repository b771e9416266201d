"""A parametric marked point process, after Antonio and Plat (2014). Parameter risk is from the likelihood.

``reporting``, ``events`` and ``payments`` each fit one part, and ``model`` hands them to the point process's simulator.
This is our own reading of the model: it has not been checked against the paper's text, so no equation is cited.
"""
