"""Reversible jump (Green, 1995) for step functions on a grid, and for products of them.

``ReversibleJump`` is the kernel for one step function. Its state is an ``Intensity``, which holds the function and
the prior on its levels. Its data are ``Counts``, which hold events, exposure and the prior on the positions of jumps.
The module ``product`` samples products of such functions, as Haastrup and Arjas (1996) do.
"""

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
