"""An MCMC engine in JAX: arrays in, arrays out."""

from samplers.chains import Samples, sample, stack
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import block, gibbs

__all__ = ["Diagnostics", "Samples", "block", "diagnose", "gibbs", "sample", "stack"]
