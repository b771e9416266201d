"""Pages, pictures and files made from a ``ReserveRecord``. Nothing here knows a model.

``content`` gathers what a report holds, with chain ladder beside it from ``comparison``. ``page`` writes that as HTML,
and ``tables`` as a workbook and CSV. ``canvas``, ``plots`` and ``model_plots`` need matplotlib, which is slow to
import, so they are loaded only when a picture is wanted.
"""
