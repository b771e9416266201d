"""Fits the remainder from j* with its open claims: by Monte Carlo EM, or by Metropolis-within-Gibbs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import random
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression.estimates import Estimate, chain_draws, normal_draws, with_log_density
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.activation.information import covariances, observed_factor
from jaxreserve.models.activation.remainder import Claims, Complete, Model, log_posterior
from jaxreserve.seeds import Seeds, Stream
from samplers import Langevin, block, find_mode, gibbs, sample, stack, walkers
from samplers.distributions.families import Margins
from samplers.kernel import Key
from samplers.metropolis import Walker
from samplers.optimize import Laplace
from samplers.programs import call

COPIED_ROWS = 8000  # imputed rows that EM aims for, by copying each open claim
FEWEST_COPIES = 2  # of an open claim; the variance of its score needs two
MOST_COPIES = 16  # of an open claim, however few there are
EM_STEPS = 16  # each imputes the open claims, and climbs to the complete data's mode
AVERAGED = 6  # last steps of EM, whose mean is the estimate
OVERSHOOT = 0.7  # the share by which early steps are lengthened, since EM creeps where much is missing
EARLY_CURVATURE_STEP = 2  # the step of EM that measures the curvature, to speed the climbs that follow
EM_TOLERANCE = 0.05  # of each step's search for a mode
FIRST_ROUNDS = 8  # Markov steps in EM's first imputation, which starts from a guess
LATER_ROUNDS = 3  # in each later one
SWEEP_ROUNDS = 2  # and in each sweep of the sampler


class Data(NamedTuple):
    """What the remainder is fitted to.

    Attributes:
        complete: The closed claims, and an imputation of the open ones.
        owed: What the open claims have paid since j*, and their ages from then.
        shares: The paid-share model, or None to truncate.
    """

    complete: Complete
    owed: Owed
    shares: Shares | None

    def with_imputation(self, latent: Latent) -> "Data":
        """Return the same data with another imputation of the open claims."""
        rows = self.complete.open._replace(latent=latent)
        return self._replace(complete=self.complete._replace(open=rows))


def redraw(
    key: Key,
    position: Float[Tensor, "parameters"],
    latent: Latent,
    model: Model,
    claims: Claims,
    owed: Owed,
    shares: Shares | None,
    rounds: int | Array,
) -> Latent:
    """Impute open claims at one value of the parameters. See ``Model.at`` and ``Remainder.impute``."""
    remainder = model.at(position, claims)
    margins = Margins.of(remainder.families, remainder.shapes)
    return remainder.impute(key, margins, latent, owed, shares, rounds)


def _imputed(seed: Array, position: Array, data: Data, rounds: Array) -> Latent:
    """Take the expectation step of Monte Carlo EM."""
    key = random.wrap_key_data(seed, impl="threefry2x32")
    rows = data.complete.open
    return redraw(key, position, rows.latent, data.complete.model, rows.claims, data.owed, data.shares, rounds)


def _copied(data: Data, copies: int) -> Data:
    """Repeat the open claims, and divide each one's weight among its copies."""
    rows, owed = jax.tree.map(lambda values: np.tile(values, copies), (data.complete.open, data.owed))
    rows = rows._replace(weight=rows.weight / copies)
    return Data(data.complete._replace(open=rows), owed, data.shares)


class _Maximum(NamedTuple):
    """What EM ends with."""

    observed: Laplace  # the mode, with its own curvature
    complete: Laplace  # the same mode, with the curvature of complete data
    latent: Latent  # one imputation of the open claims
    shifts: Floats  # (variants, parameters) how far the mode moves under each variant of the paid-share model


def _expectation_maximisation(
    data: Data, variants: Shares | None, start: Floats, scale: Floats, seeds: Seeds
) -> _Maximum:
    """Find the mode by Monte Carlo EM, from a start and a rough root of the covariance."""
    open_count = len(data.owed.log_age)
    copies = int(np.clip(COPIED_ROWS // open_count, FEWEST_COPIES, MOST_COPIES))
    nothing_missing = not data.complete.open.weight.any()
    data = _copied(data, copies)
    model = data.complete.model
    rng = seeds.generator(Stream.IMPUTATION)

    # Given complete data, the regressions are independent.
    blocks = model.split(start, len(data.complete.open.claims.x))
    sizes = [len(regression) for regression in (*blocks.paying, *blocks.severities, blocks.closing)]

    position = start
    path = []
    for step in range(EM_STEPS):
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        rounds = np.int32(FIRST_ROUNDS if step == 0 else LATER_ROUNDS)
        data = data.with_imputation(call(_imputed, seed, position, data, rounds))

        # The curvature is measured early, to speed the climbs that follow, and again at the end.
        is_last = nothing_missing or step == EM_STEPS - 1
        measurements = 3 if is_last else int(step == EARLY_CURVATURE_STEP)
        laplace = find_mode(
            log_posterior,
            position,
            data.complete,
            scale=scale,
            blocks=sizes,
            tolerance=EM_TOLERANCE,
            rounds=measurements,
        )
        overshoot = OVERSHOOT if 0 < step < EM_STEPS - AVERAGED - 1 else 0.0
        position = laplace.mode + overshoot * (laplace.mode - position)
        scale = laplace.factor
        path.append(position)
        if is_last:
            break

    measured = call(covariances, position, model, data.complete.open, data.owed, variants, static=(copies,))
    complete = laplace._replace(mode=np.mean(path[-AVERAGED:], axis=0))
    observed = complete._replace(factor=observed_factor(scale, measured.missing_information))
    shifts = measured.pulls @ observed.factor @ observed.factor.T  # one Newton step
    first_copy = jax.tree.map(lambda values: values[..., :open_count], data.complete.open.latent)
    return _Maximum(observed, complete, first_copy, shifts)


class State(NamedTuple):
    """One chain of the remainder's sampler.

    Attributes:
        walker: The parameters.
        latent: The imputation of the open claims.
    """

    walker: Walker
    latent: Latent


def _open_claims_step(key: Key, state: State, data: Data) -> tuple[State, None]:
    """Impute the open claims, given the parameters."""
    model = data.complete.model
    claims = data.complete.open.claims
    latent = redraw(key, state.walker.position, state.latent, model, claims, data.owed, data.shares, SWEEP_ROUNDS)
    return state._replace(latent=latent), None


def _completed(state: State, data: Data) -> Complete:
    """Give the parameters' step the chain's own imputation."""
    return data.with_imputation(state.latent).complete


sweep = gibbs(open_claims=_open_claims_step, parameters=block("walker", Langevin(log_posterior, 2), _completed))


def _record(state: State, data: Data) -> tuple[Array, Array]:
    """Keep the parameters and their log density."""
    return state.walker.position, state.walker.log_density


class Solution(NamedTuple):
    """The fitted regressions from j* on.

    Attributes:
        estimate: Of the parameters, with the paid-share model at its own estimate.
        latent: EM's last imputation of the open claims.
        shifts: (variants, parameters) What each variant of the paid-share model adds to the parameters.
    """

    estimate: Estimate
    latent: Latent
    shifts: Floats


def fit_remainder(
    fitting: Fitting, bayes: bool, data: Data, variants: Shares | None, start: Floats, scale: Floats
) -> Solution:
    """Fit the regressions from j* on, with the open claims imputed.

    Args:
        fitting: The run's seeds and settings, and where its warnings go.
        bayes: Whether to sample the posterior, starting from EM's mode.
        data: The closed claims, and a guess of the open ones.
        variants: The paid-share model with every variant, or None where severities are truncated.
        start: The parameters from which EM starts.
        scale: A rough root of their covariance.

    Returns:
        The estimate with its draws, and how the variants move it.
    """
    name = "the remaining severities"
    maximum = _expectation_maximisation(data, variants, start, scale, fitting.seeds)
    if not bayes:
        fitting.maximised(name, maximum.observed.converged)
        estimate = normal_draws(maximum.observed, fitting.seeds.generator(Stream.MAIN_BLOCK))
        return Solution(estimate, maximum.latent, maximum.shifts)

    chains = fitting.settings.chains
    starts = walkers(maximum.complete, chains, fitting.seeds.words(Stream.MAIN_BLOCK)).lean()
    state = State(starts, stack([maximum.latent] * chains))
    options = fitting.chain_options(name, Stream.MAIN_BLOCK)
    run = sample(sweep, state, data, record=_record, monitor=with_log_density, **options)
    positions, log_densities = run.draws
    fitting.sampled(name, run, log_densities)
    return Solution(chain_draws(positions), maximum.latent, maximum.shifts)
