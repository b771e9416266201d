"""The models, with a folder for each, and the registry that finds one by its name.

A model is a class with ``fit(book, seed)``, whose result has ``simulate(draws)``. It holds only its own mathematics:
what several models share is in ``jaxreserve.model_parts``, and no model imports another.
"""
