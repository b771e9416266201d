"""Reversible jump for step functions on a grid, and for products of them."""

from samplers.reversible_jump.intensity import Counts, Intensity, ReversibleJump, step_function
from samplers.reversible_jump.levels import GammaAroundBase, IndependentGamma, Normal, RandomWalk, Variance
from samplers.reversible_jump.positions import Positions, independent_jumps, learned_jumps, spaced_jumps

__all__ = [
    "Counts",
    "GammaAroundBase",
    "IndependentGamma",
    "Intensity",
    "Normal",
    "Positions",
    "RandomWalk",
    "ReversibleJump",
    "Variance",
    "independent_jumps",
    "learned_jumps",
    "spaced_jumps",
    "step_function",
]
