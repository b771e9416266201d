"""Pages and files made from a ``ReserveRecord``."""
