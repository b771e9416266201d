"""An MCMC engine in JAX: arrays in, arrays out."""

from samplers.chains import Samples, sample, stack
from samplers.constraints import Between, Constrained, Correlation, Positive, Real
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import block, gibbs
from samplers.metropolis import Impute, Independence, Langevin, RandomWalk, Walker, accept, walkers
from samplers.optimize import find_mode

__all__ = [
    "Between",
    "Constrained",
    "Correlation",
    "Diagnostics",
    "Impute",
    "Independence",
    "Langevin",
    "Positive",
    "RandomWalk",
    "Real",
    "Samples",
    "Walker",
    "accept",
    "block",
    "diagnose",
    "find_mode",
    "gibbs",
    "sample",
    "stack",
    "walkers",
]
