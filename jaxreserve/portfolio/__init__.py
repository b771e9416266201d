"""A book of claims, as it was known on a date."""
