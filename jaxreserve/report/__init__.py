"""Pages, pictures and files made from a ``ReserveRecord``. Nothing here knows a model.

``content`` gathers what a report holds, with chain ladder beside it from ``comparison`` and sentences from
``findings``. ``page`` writes that as HTML, and ``tables`` as a workbook and CSV. ``canvas`` and the modules of plots
need matplotlib, which is slow to import, so they are loaded only when a picture is wanted.
"""
