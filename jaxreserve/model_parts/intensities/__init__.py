"""Intensities as products of step functions, sampled by the reversible jump of the engine.

``grids`` cuts each axis into cells, ``components`` tabulates observations on them, ``posterior`` runs the chains, and
``functions`` names the results.
"""
