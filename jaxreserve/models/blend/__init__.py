"""The default model: the projection, moved towards other models as far as the book's own history supports them.

``members`` says which models take part, ``track_record`` back-tests them within the book, and ``weights`` turns that
record into their weights and the risk that all are wrong. ``model`` then scales the projection's claims to the result.
"""
