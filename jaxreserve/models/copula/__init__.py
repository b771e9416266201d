"""The copula model of losses and settlement time of Turcotte and Shi.

``likelihood`` and ``hurdle`` hold the model, and ``stages`` the paper's estimator. ``estimation``, ``refinement`` and
``bayes`` run it on a book. ``open_claims`` and ``outlook`` predict, and ``model`` is what users call.
"""
