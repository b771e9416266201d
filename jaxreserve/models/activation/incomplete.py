"""Fits the remainder from j* with its open claims: by Monte Carlo EM, or by Metropolis-within-Gibbs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from jaxreserve.arrays import Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression.estimates import Estimate, chain_draws, normal_draws, with_log_density
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.activation.remainder import Claims, Complete, Model, Rows, log_posterior
from jaxreserve.seeds import Seeds, Stream
from samplers import Langevin, block, find_mode, gibbs, sample, stack, walkers
from samplers.distributions.families import Margins
from samplers.kernel import Key
from samplers.metropolis import Walker
from samplers.optimize import Laplace
from samplers.programs import call

COPIED_ROWS, FEWEST_COPIES, MOST_COPIES = 8000, 2, 16
EM_STEPS, AVERAGED, OVERSHOOT = 16, 6, 0.7
LEAST_INFORMATION = 0.08  # that open claims leave in any direction, as a share of what complete ones would have


class Data(NamedTuple):
    complete: Complete
    owed: Owed
    shares: Shares | None


def redraw(
    key: Key, position: Array, latent: Latent, model: Model, claims: Claims, owed: Owed, shares: Any, rounds: Any
) -> Latent:
    own = model.at(position, claims)
    return own.impute(key, Margins.of(own.families, own.shapes), latent, owed, shares, rounds)


def _imputed(seed: Array, position: Array, data: Data, rounds: Array) -> Latent:
    model, _, rows = data.complete
    key = random.wrap_key_data(seed, impl="threefry2x32")
    return redraw(key, position, rows.latent, model, rows.claims, data.owed, data.shares, rounds)


def _with(data: Data, latent: Latent) -> Data:
    return data._replace(complete=data.complete._replace(open=data.complete.open._replace(latent=latent)))


def _missing_information(copies: int, position: Array, model: Model, rows: Rows) -> Array:
    """The variance of each open claim's score over its copies, summed: Louis (1982)."""

    def score(own: Rows) -> Array:
        claims, latent = jax.tree.map(lambda values: values[..., None], own[:2])
        return jax.grad(lambda at: model.at(at, claims).log_likelihood(latent)[0])(position) * jnp.sqrt(own.weight)

    def add(total: Array, batch: Rows) -> tuple[Array, None]:
        scores = jax.vmap(jax.vmap(score, -1), -2)(batch)
        centred = (scores - scores.mean(axis=0)).reshape(-1, len(position))
        return total + centred.T @ centred, None

    batches = jax.tree.map(lambda own: jnp.moveaxis(own.reshape(*own.shape[:-1], copies, -1, 16), -2, 0), rows)
    return lax.scan(add, jnp.zeros((len(position),) * 2), batches)[0] * copies / (copies - 1)


def _copied(data: Data, copies: int) -> Data:
    rows, owed = jax.tree.map(lambda own: np.tile(own, copies), (data.complete.open, data.owed))
    return Data(data.complete._replace(open=rows._replace(weight=rows.weight / copies)), owed, data.shares)


def expectation_maximisation(data: Data, start: Floats, scale: Floats, seeds: Seeds) -> tuple[Laplace, Laplace, Latent]:
    """The mode with its own curvature, and with that of complete data; and one imputation of the open claims."""
    count = len(data.owed.log_age)
    copies, rng = int(np.clip(COPIED_ROWS // count, FEWEST_COPIES, MOST_COPIES)), seeds.generator(Stream.IMPUTATION)
    data, position, path, is_complete = _copied(data, copies), start, [], not data.complete.open.weight.any()
    paying, severities, lives = data.complete.model.split(start, len(data.complete.open.claims.x))
    blocks = [len(own) for own in (*paying, *severities, lives)]  # given complete data, they are independent
    for step in range(EM_STEPS):
        words = rng.integers(2**32, size=2, dtype=np.uint32)
        data = _with(data, call(_imputed, words, position, data, np.int32(8 if step == 0 else 3)))
        # The curvature is measured early, to speed the climbs that follow, and again at the end.
        last = is_complete or step == EM_STEPS - 1
        rounds = 3 if last else int(step == 2)
        found = find_mode(
            log_posterior, position, data.complete, scale=scale, blocks=blocks, tolerance=0.05, rounds=rounds
        )
        # EM creeps where much is missing, so its early steps are lengthened.
        hurried = 0 < step < EM_STEPS - AVERAGED - 1
        position, scale = found.mode + hurried * OVERSHOOT * (found.mode - position), found.factor
        path.append(position)
        if last:
            break
    missing = call(_missing_information, position, data.complete.model, data.complete.open, static=(copies,))
    values, vectors = np.linalg.eigh(np.eye(len(position)) - scale.T @ missing @ scale)
    factor = scale @ (vectors / np.sqrt(np.maximum(values, LEAST_INFORMATION))) @ vectors.T
    found = found._replace(mode=np.mean(path[-AVERAGED:], axis=0))
    return found._replace(factor=factor), found, jax.tree.map(lambda own: own[..., :count], data.complete.open.latent)


class State(NamedTuple):
    walker: Walker
    latent: Latent


def _open_claims_step(key: Key, state: State, data: Data) -> tuple[State, None]:
    model, _, rows = data.complete
    return state._replace(
        latent=redraw(key, state.walker.position, state.latent, model, rows.claims, data.owed, data.shares, 2)
    ), None


sweep = gibbs(
    open_claims=_open_claims_step,
    parameters=block("walker", Langevin(log_posterior, 2), lambda state, data: _with(data, state.latent).complete),
)


def _record(state: State, data: Data) -> tuple[Array, Array]:
    return state.walker.position, state.walker.log_density


def fit_remainder(fitting: Fitting, bayes: bool, data: Data, start: Floats, scale: Floats) -> tuple[Estimate, Latent]:
    name, chains = "the remaining severities", fitting.settings.chains
    observed, complete, latent = expectation_maximisation(data, start, scale, fitting.seeds)
    if not bayes:
        fitting.maximised(name, observed.converged)
        return normal_draws(observed, fitting.seeds.generator(Stream.MAIN_BLOCK)), latent
    state = State(walkers(complete, chains, fitting.seeds.words(Stream.MAIN_BLOCK)), stack([latent] * chains))
    run = sample(
        sweep, state, data, record=_record, monitor=with_log_density, **fitting.chain_options(name, Stream.MAIN_BLOCK)
    )
    fitting.sampled(name, run, run.draws[1])
    return chain_draws(run.draws[0]), latent
