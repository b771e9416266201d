"""Parts shared by the models that predict what a claim will cost in the end, and only then when it pays."""
