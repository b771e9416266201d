"""A book of claims, as it was known on a date.

``portfolio`` holds the public ``Portfolio``. Its facts are in ``tables``, its time in ``calendar`` and ``clock``, and
its price index in ``rates``. ``covariates``, ``triangles`` and ``cautions`` derive what models and reports need from
any ``Book``, which is the part of a ``Portfolio`` that they read.
"""
