"""An MCMC engine in JAX: arrays in, arrays out. It knows nothing of insurance, and can be used alone.

A kernel is a pure function for one chain, ``step(key, state, data) -> (state, info)``. ``gibbs`` and ``block`` compose
kernels into a sweep, and ``sample`` compiles the sweep, warms it up and runs it on all cores or devices.

Metropolis kernels and NUTS, for blocks of a fixed size, are exported here. Kernels for step functions are in
``samplers.reversible_jump``, and densities and random numbers in ``samplers.distributions``.
"""

from samplers.cache import use_cache
from samplers.chains import Samples, sample
from samplers.checkpoints import checkpointing
from samplers.constraints import Between, Constrained, Correlation, Positive, Real
from samplers.diagnostics import Diagnostics, diagnose
from samplers.invariance import check_invariance
from samplers.kernel import block, gibbs
from samplers.metropolis import Impute, Independence, Langevin, RandomWalk, accept
from samplers.nuts import NUTS
from samplers.optimize import find_mode
from samplers.pool import Pool
from samplers.problems import ConvergenceWarning
from samplers.steps import stack
from samplers.walker import Walker, walkers

__sealed__ = True  # see samplers.seals

__all__ = [
    "NUTS",
    "Between",
    "Constrained",
    "ConvergenceWarning",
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
    "check_invariance",
    "checkpointing",
    "diagnose",
    "find_mode",
    "gibbs",
    "sample",
    "stack",
    "use_cache",
    "walkers",
]
