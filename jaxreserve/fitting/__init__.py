"""What a model is to its callers, and what all models do in the same way.

``model`` and ``fit`` are the interface. ``simulation`` is the one driver for models of single claims, and ``collector``
gathers what it yields. ``aggregates`` turns draws of totals into a reserve. ``log`` records how a fit went.
"""
