"""The tables and figures of the four published papers, made from a fit to any book.

``job`` is the way in. Each paper has a module that lists its exhibits, and makes each from a ``Study``. Those modules
and ``plots`` load Matplotlib, so ``catalogue``, which gathers them, is imported only when it is needed.
"""
