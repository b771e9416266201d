"""Books of claims whose future is known."""
