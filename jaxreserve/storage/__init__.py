"""Fits and reserves on disk, and the folder that a run writes."""
