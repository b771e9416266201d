"""Fits and reserves on disk. This layer knows no model: each record declares its own label.

``archive`` is the zip file, ``encoding`` the tree inside it, and ``migrations`` brings older formats up to date.
``folder`` makes writes all or nothing, and ``files`` has the names in a run's folder.
"""
