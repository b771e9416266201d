"""The record of a reserve's draws, and the figures that are worked out from it.

``reducers`` sums simulated payments inside a compiled program, ``record`` holds those sums, and ``context`` holds what
is kept of the book. ``statistics``, ``figures`` and ``summary`` read the record. Nothing here knows a model or a file.
"""
