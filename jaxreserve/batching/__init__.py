"""Batches: many books, dates, models and seeds, on one machine's devices or on a cluster."""
