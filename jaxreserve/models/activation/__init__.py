"""The activation-patterns model of Michaelides, Pigeon and Cossette (2022), and its independence baseline.

``periods`` tabulates a book by development period. ``regressions`` holds the likelihoods of the periods before j*, and
``remainder`` that of all that follows. ``estimation`` fits them, ``outlook`` simulates from them, and ``model`` is what
users call.
"""
