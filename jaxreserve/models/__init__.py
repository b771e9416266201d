"""The models, with a folder for each, the ``registry`` that finds one by its name, and the list of those ``built_in``.

A model is a class with ``fit(book, seed)``, whose result has ``simulate(draws)``. It holds only its own mathematics:
what several models share is in ``jaxreserve.model_parts``, and no model imports another.
"""
