"""The methods on triangles that the others are measured against.

``mack`` and ``odp`` each draw around one chain-ladder projection, and ``triangle_model`` has all that they share.
"""
