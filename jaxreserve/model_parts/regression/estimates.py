"""From a regression's mode to draws of its parameters: normal ones, or by Metropolis-within-Gibbs."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its slow parts load on first use

from jaxreserve.arrays import Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.records import stored_as
from samplers import Langevin, sample, walkers
from samplers.optimize import Laplace, LogDensity

NORMAL_DRAWS = 4000
# Neighbouring normal draws are correlated, as a chain's are, so that imputed claims can keep up with them.
NEIGHBOURS = 0.8


@stored_as("estimate")
class Estimate(NamedTuple):
    best: Floats  # the mode, or the posterior mean
    draws: Floats  # (draws, parameters), chain after chain
    is_mode: bool

    @property
    def mode(self) -> Floats | None:
        return self.best if self.is_mode else None


def normal_draws(laplace: Laplace, rng: np.random.Generator) -> Estimate:
    noise = rng.standard_normal((NORMAL_DRAWS, laplace.factor.shape[1]))
    noise[1:] *= np.sqrt(1 - NEIGHBOURS**2)
    return Estimate(
        laplace.mode, laplace.mode + scipy.signal.lfilter([1], [1, -NEIGHBOURS], noise, axis=0) @ laplace.factor.T, True
    )


def chain_draws(positions: Floats) -> Estimate:
    flat = positions.reshape(-1, positions.shape[-1])
    return Estimate(flat.mean(axis=0), flat, False)


def record_walker(walker: Any, data: Any) -> Any:
    return walker.position, walker.log_density


def with_log_density(draws: tuple[Floats, Floats]) -> Floats:
    return np.concatenate([draws[0], draws[1][..., None]], axis=-1)


def estimate(
    fitting: Fitting, bayes: bool, name: str, stream: int, log_density: LogDensity, mode: Laplace, data: Any
) -> Estimate:
    """Of a regression whose posterior is independent of the rest. ``stream`` gives it random numbers of its own."""
    if not bayes:
        fitting.maximised(name, mode.converged)
        return normal_draws(mode, fitting.seeds.generator(stream))
    start, options = (
        walkers(mode, fitting.settings.chains, fitting.seeds.words(stream)),
        fitting.chain_options(name, stream),
    )
    run = sample(Langevin(log_density, 3, 1.7), start, data, record=record_walker, monitor=with_log_density, **options)
    fitting.sampled(name, run, run.draws[1])
    return chain_draws(run.draws[0])
