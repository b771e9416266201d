"""Back-tests: any models, fitted at past dates and scored on what the book shows was paid afterwards.

``running`` fits the models, ``window`` finds what was paid, and ``scores`` compares the two. ``record`` holds the
result, from which ``plots``, ``page`` and ``folder`` make the report. ``backtest`` joins those in the public class.
"""
