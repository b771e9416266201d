"""Simulated payments, reduced to a ``Reserve``."""
