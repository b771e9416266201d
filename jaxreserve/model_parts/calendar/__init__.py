"""What the calendar does to all claims at once: prices, the pace of settlement and the strength of case reserves.

``prices``, ``pace`` and ``strength`` each sum up what a book says of their function as ``evidence``. ``changes``
samples a ``function`` with an unknown number of changes from that and its ``prior``, ``effects`` does so for all three,
and ``summaries`` tabulates them. ``paths`` gives each draw of a simulation its own future. The speed of reporting is a
function of the same kind, which ``unreported`` estimates.
"""
