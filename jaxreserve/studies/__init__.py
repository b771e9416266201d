"""Studies that run any model."""
