"""Reversible jump (Green, 1995) for step functions and piecewise-linear trends on a grid, and for products of steps.

``find_changes`` goes from a likelihood, such as ``NormalLikelihood(values)``, to a converged posterior. Its parts serve
within a sweep: the kernel ``ChangePoints`` has a ``Curve`` from ``starting_curves`` for its state and a ``Series`` for
its data, and ``read_changes`` reads its draws.

``ReversibleJump`` is the kernel for a Poisson intensity alone. Its state is an ``Intensity``, which holds the function
and the prior on its levels. Its data are ``Counts``, which hold events, exposure and the prior on the positions of
jumps. The module ``product`` samples products of such functions, as Haastrup and Arjas (1996) do.

``SelectTerms`` is for normal data with correlated errors, and for changes of any shape. Its state is a ``Selection``,
and its data are ``Candidates``.
"""

from samplers.reversible_jump.change_points import ChangePoints
from samplers.reversible_jump.curve import Changes, Curve, Intercept, Series, read_changes
from samplers.reversible_jump.custom import CellLikelihood
from samplers.reversible_jump.families import (
    BinomialLikelihood,
    GammaLikelihood,
    NegativeBinomialLikelihood,
    NormalLikelihood,
    PoissonLikelihood,
)
from samplers.reversible_jump.fitting import ChangeFit, find_changes
from samplers.reversible_jump.intensity import Counts, Intensity, ReversibleJump, step_function
from samplers.reversible_jump.levels import (
    GammaAroundBase,
    IndependentGamma,
    IndependentNormal,
    Normal,
    RandomWalk,
    Variance,
)
from samplers.reversible_jump.noise import LogNormal
from samplers.reversible_jump.positions import Positions, independent_jumps, learned_jumps, spaced_jumps
from samplers.reversible_jump.selection import Candidates, Selection, SelectTerms
from samplers.reversible_jump.starts import starting_curves

__all__ = [
    "BinomialLikelihood",
    "Candidates",
    "CellLikelihood",
    "ChangeFit",
    "ChangePoints",
    "Changes",
    "Counts",
    "Curve",
    "GammaAroundBase",
    "GammaLikelihood",
    "IndependentGamma",
    "IndependentNormal",
    "Intensity",
    "Intercept",
    "LogNormal",
    "NegativeBinomialLikelihood",
    "Normal",
    "NormalLikelihood",
    "PoissonLikelihood",
    "Positions",
    "RandomWalk",
    "ReversibleJump",
    "SelectTerms",
    "Selection",
    "Series",
    "Variance",
    "find_changes",
    "independent_jumps",
    "learned_jumps",
    "read_changes",
    "spaced_jumps",
    "starting_curves",
    "step_function",
]
