"""Pages and files made from a ``Reserve``."""
