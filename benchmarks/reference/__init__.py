"""Independent answers to check the engine against. Nothing here imports the product."""
