"""Files and DataFrames to a ``Portfolio``."""
