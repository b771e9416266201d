"""Parts that more than one model can use."""
