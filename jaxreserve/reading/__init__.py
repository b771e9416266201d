"""Files and DataFrames to a ``Portfolio``.

``reader`` leads the way through. ``files`` and ``assembly`` give one table as it was saved, and ``columns`` finds and
parses what plays each role. ``rows`` and ``problems`` make sound rows of claims, ``layouts`` and ``loss_runs`` turn
them into dated events, and ``facts`` builds the book's tables. A triangle goes through ``triangle_files``.
"""
