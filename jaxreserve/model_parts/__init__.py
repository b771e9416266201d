"""The parts from which models are built, in five layers.

From the top, they are ``ultimates``, ``development``, ``unreported``, ``intensities`` and ``regression``. Each imports
only those below it, and none knows a model.
"""
