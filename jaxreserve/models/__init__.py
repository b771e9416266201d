"""The models. Each is a class with ``fit(book, seed)``, whose result has ``simulate(draws)``."""
