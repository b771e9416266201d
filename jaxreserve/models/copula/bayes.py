"""Metropolis-within-Gibbs on the complete-data posterior, with open claims imputed in the sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula import hurdle, likelihood, lives
from jaxreserve.models.copula.estimation import Estimation
from jaxreserve.models.copula.fitted import Fitted
from jaxreserve.models.copula.hurdle import Hurdle, Outcomes
from jaxreserve.models.copula.likelihood import Form, Parameters, Rows, Sample, flatten
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.seeds import Stream
from samplers import Langevin, block, find_mode, gibbs, sample, stack, walkers
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Walker
from samplers.programs import call

ROUNDS = 2  # Markov steps of the open claims in each sweep
TOLERANCE = 0.02  # of the search for the mode around which the chains start


class Imputed(NamedTuple):
    """How the open claims end, and the log lives of the closed ones."""

    latent: Latent
    closed_lives: Float[Tensor, "closed"]


class Data(NamedTuple):
    """What the sampler is given.

    Attributes:
        form: What is fixed in the margins and the copula.
        hurdle: What is fixed in the chances of paying.
        x: The design matrix.
        closed: The closed claims.
        closing_bounds: The intervals within which their times are imputed, or None if those are known.
        open: The open claims.
        shares: The paid-share model, or None to truncate.
    """

    form: Form
    hurdle: Hurdle
    x: Float[Tensor, "columns rows"]
    closed: OpenClaims
    closing_bounds: Float[Tensor, "2 claims"] | None
    open: OpenClaims
    shares: Shares | None

    def _rows(self, imputed: Imputed) -> Rows:
        return self.closed.ending_at(imputed.closed_lives).followed_by(self.open.completed(imputed.latent))

    def sample(self, imputed: Imputed) -> Sample:
        """Complete the likelihood's data with an imputation."""
        return Sample(self.form, self.x, self.form.prepared(self._rows(imputed)), None)

    def outcomes(self, imputed: Imputed) -> Outcomes:
        """Complete the hurdle's data with an imputation."""
        rows = self._rows(imputed)
        xp = rows.row.__array_namespace__()
        return Outcomes(
            hurdle=self.hurdle,
            x=self.x,
            row=rows.row,
            log_time=rows.log_value[-1],
            counted=xp.concat([self.closed.triggered, self.open.triggered], axis=1),
            paid=rows.present[:-1],
        )


class State(NamedTuple):
    """One chain.

    Attributes:
        joint: The parameters of the margins and the copula.
        paying: The hurdle's coefficients.
        imputed: What the data leave open.
    """

    joint: Walker
    paying: Walker
    imputed: Imputed


def _open_claims_step(key: Key, state: State, data: Data) -> tuple[State, None]:
    """Impute the open claims, and any closings that are known only to an interval, given the parameters."""
    parameters = data.form.parameters(state.joint.position)
    paying = data.hurdle.coefficients(state.paying.position)

    def joint_of(claims: OpenClaims) -> Joint:
        return Joint.of(data.form, data.hurdle, (parameters, paying), take(data.x, claims.row), claims.triggered)

    latent, closed_lives = state.imputed
    open_key = key
    if data.closing_bounds is not None:
        open_key, closed_key = streams.split(key)
        joint = joint_of(data.closed)
        closed_lives = lives.redraw_closings(closed_key, joint, data.closed, data.closing_bounds, closed_lives)
    latent = lives.redraw(open_key, joint_of(data.open), data.open, latent, data.shares, ROUNDS)
    return state._replace(imputed=Imputed(latent, closed_lives)), None


sweep = gibbs(
    open_claims=_open_claims_step,
    joint=block("joint", Langevin(likelihood.log_posterior, 2), lambda state, data: data.sample(state.imputed)),
    paying=block("paying", Langevin(hurdle.log_posterior, 2), lambda state, data: data.outcomes(state.imputed)),
)


def _record(state: State, data: Data) -> Array:
    """Keep both blocks' parameters, and last their log density."""
    log_density = state.joint.log_density + state.paying.log_density
    return jnp.concatenate([state.joint.position, state.paying.position, log_density[None]])


def _parameters(form: Form, positions: Float[Array, "draws parameters"]) -> Parameters:
    """Read the free numbers of many draws."""
    return jax.vmap(form.parameters)(positions)


def _starting_state(estimation: Estimation, data: Data, root: Floats) -> State:
    """Impute the open claims once, and scatter the chains around the modes given that imputation."""
    seeds = estimation.fitting.seeds
    chains = estimation.settings.chains
    estimation.impute()
    first_copy = jax.tree.map(lambda values: values[..., : len(data.open.row)], estimation.latent)
    imputed = Imputed(first_copy, estimation.closed_lives)
    scale = root + np.diag(~root.any(axis=1))  # a parameter that is switched off follows its prior
    start = flatten(estimation.parameters)
    joint = find_mode(likelihood.log_posterior, start, data.sample(imputed), scale=scale, tolerance=TOLERANCE)
    paying = hurdle.fit(data.outcomes(imputed))
    return State(
        joint=walkers(joint, chains, seeds.words(Stream.BLOCK_STARTS)).lean(),
        paying=walkers(paying, chains, seeds.words(Stream.BLOCK_STARTS + 1)).lean(),
        imputed=stack([imputed] * chains),
    )


def sample_posterior(estimation: Estimation, root: Floats) -> Fitted:
    """Sample the posterior, starting from the likelihood fit.

    Args:
        estimation: One that has been run and refined.
        root: Of the covariance of its estimates.

    Returns:
        The draws, chain after chain, and their means.
    """
    claims = estimation.claims
    fitting = estimation.fitting
    data = Data(
        form=estimation.form,
        hurdle=estimation.hurdle,
        x=claims.x,
        closed=claims.settled,
        closing_bounds=estimation.closing_bounds,
        open=claims.open,
        shares=estimation.shares.best if estimation.shares else None,
    )
    state = _starting_state(estimation, data, root)
    name = "amounts and settlement times"
    options = fitting.chain_options(name, Stream.MAIN_BLOCK)
    run = sample(sweep, state, data, record=_record, monitor=np.asarray, **options)
    fitting.sampled(name, run, run.draws[..., -1])

    records = run.draws.reshape(-1, run.draws.shape[-1])
    joint, paying, _ = np.split(records, [len(root), -1], axis=1)
    draws = (call(_parameters, data.form, joint), data.hurdle.coefficients(paying))
    means = jax.tree.map(lambda values: values.mean(axis=0), draws)
    return Fitted(
        form=data.form,
        hurdle=data.hurdle,
        shares=estimation.shares,
        best=means,
        draws=draws,
        baseline=estimation.baseline,
    )
