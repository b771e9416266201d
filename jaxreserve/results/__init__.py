"""The public ``Reserve``, and the folder that a run writes.

The record of draws lies below the report and the store, in ``jaxreserve.reserve``. This layer joins the three.
"""
