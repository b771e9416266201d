"""The default model: each claim's outstanding amount, learned from how claims in like states went on."""
