"""An MCMC engine in JAX: arrays in, arrays out."""

from samplers.cache import use_cache
from samplers.chains import Samples, sample, stack
from samplers.checkpoints import checkpointing
from samplers.constraints import Between, Constrained, Correlation, Positive, Real
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import block, gibbs
from samplers.metropolis import Impute, Independence, Langevin, RandomWalk, Walker, accept, walkers
from samplers.optimize import find_mode
from samplers.pool import Pool

__all__ = [
    "Between",
    "Constrained",
    "Correlation",
    "Diagnostics",
    "Impute",
    "Independence",
    "Langevin",
    "Pool",
    "Positive",
    "RandomWalk",
    "Real",
    "Samples",
    "Walker",
    "accept",
    "block",
    "checkpointing",
    "diagnose",
    "find_mode",
    "gibbs",
    "sample",
    "stack",
    "use_cache",
    "walkers",
]
