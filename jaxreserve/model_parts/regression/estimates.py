"""From a regression's mode to draws of its parameters: normal ones, or by Metropolis-within-Gibbs."""

from typing import NamedTuple

import numpy as np
import scipy  # its slow parts load on first use
from jaxtyping import Float

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.settings import RegressionSettings
from jaxreserve.records import stored_as
from samplers import Langevin, sample, walkers
from samplers.metropolis import Walker
from samplers.optimize import Laplace, LogDensity

NORMAL_DRAWS = 4000
# Neighbouring normal draws have this correlation, as a chain's have, so that imputed claims can keep up with them.
NEIGHBOURS = 0.8


@stored_as("estimate")
class Estimate(NamedTuple):
    """A regression's parameters, with their uncertainty.

    Attributes:
        best: The mode, or the posterior mean.
        draws: Shape (draws, parameters), chain after chain.
        is_mode: Whether ``best`` is the mode.
    """

    best: Floats
    draws: Floats
    is_mode: bool

    @property
    def mode(self) -> Floats | None:
        """The mode of a likelihood fit, or None for a posterior that was sampled."""
        return self.best if self.is_mode else None

    def only(self, used: Bools) -> "Estimate":
        """Set the parameters that are not flagged to exactly zero, in the estimate and in every draw."""
        return self._replace(best=np.where(used, self.best, 0.0), draws=np.where(used, self.draws, 0.0))


def normal_draws(laplace: Laplace, rng: np.random.Generator) -> Estimate:
    """Draw from a normal approximation, as a stationary autoregressive sequence."""
    innovations = rng.standard_normal((NORMAL_DRAWS, laplace.factor.shape[1]))
    innovations[1:] *= np.sqrt(1 - NEIGHBOURS**2)
    standard = scipy.signal.lfilter([1], [1, -NEIGHBOURS], innovations, axis=0)
    return Estimate(laplace.mode, laplace.mode + standard @ laplace.factor.T, is_mode=True)


def chain_draws(positions: Floats) -> Estimate:
    """Join the draws of chains, of shape (chains, draws, parameters), and take their mean as the estimate."""
    draws = positions.reshape(-1, positions.shape[-1])
    return Estimate(draws.mean(axis=0), draws, is_mode=False)


class _Recorded(NamedTuple):
    position: Float[Tensor, "... parameters"]
    log_density: Float[Tensor, "..."]


def _record(walker: Walker, data: object) -> _Recorded:
    return _Recorded(walker.position, walker.log_density)


def with_log_density(draws: tuple[Floats, Floats]) -> Floats:
    """Join chains' positions and their log densities on the last axis, so that both are diagnosed."""
    positions, log_density = draws
    return np.concatenate([positions, log_density[..., None]], axis=-1)


def estimate(
    fitting: Fitting[RegressionSettings],
    bayes: bool,
    name: str,
    stream: int,
    log_density: LogDensity,
    mode: Laplace,
    data: object,
) -> Estimate:
    """Draw the parameters of a regression whose posterior is independent of the rest of its model.

    Args:
        fitting: The fit in progress, which takes the diagnostics.
        bayes: Whether to sample the posterior, rather than draw from its normal approximation.
        name: The regression's name in messages.
        stream: Its stream of random numbers.
        log_density: Its log posterior, as a function of a position and ``data``.
        mode: The normal approximation at the mode.
        data: A pytree of the regression's data.
    """
    if not bayes:
        fitting.maximised(name, mode.converged)
        return normal_draws(mode, fitting.seeds.generator(stream))
    start = walkers(mode, fitting.settings.chains, fitting.seeds.words(stream)).lean()
    options = fitting.chain_options(name, stream)
    kernel = Langevin(log_density, moves=3, widest=1.7)
    run = sample(kernel, start, data, record=_record, monitor=with_log_density, **options)
    fitting.sampled(name, run, run.draws.log_density)
    return chain_draws(run.draws.position)
