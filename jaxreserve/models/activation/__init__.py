"""The activation-patterns model of Michaelides, Pigeon and Cossette (2022), and its independence baseline."""
