"""A parametric marked point process, after Antonio and Plat (2014). Parameter risk is from the likelihood.

``reporting``, ``events`` and ``payments`` each fit one part, and ``model`` hands them to the point process's simulator.
Payments fall into ``cells``, take one of the ``families`` and have a ``growth`` with age; ``printed_payments`` is their
printed form.
This is our own reading of the model: it has not been checked against the paper's text, so no equation is cited.
"""
