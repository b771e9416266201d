"""Batches: many books, dates, models and seeds, on one machine's devices or on a cluster.

``settings`` reads a batch's keys, ``books`` finds its books, and ``plan`` lists its runs. ``local`` or ``cluster``
makes the runs, and ``results`` stores them. ``job`` takes these steps in turn.
"""
