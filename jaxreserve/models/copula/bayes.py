"""Metropolis-within-Gibbs on the complete-data posterior, with open claims imputed in the sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula import hurdle, likelihood
from jaxreserve.models.copula.estimation import Estimation
from jaxreserve.models.copula.fitted import Fitted
from jaxreserve.models.copula.hurdle import Hurdle, Outcomes
from jaxreserve.models.copula.likelihood import Form, Parameters, Rows, Sample, flatten
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.seeds import Stream
from samplers import Langevin, block, find_mode, gibbs, sample, stack, walkers
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Walker
from samplers.programs import call

ROUNDS = 2  # Markov steps of the open claims in each sweep
TOLERANCE = 0.02  # of the search for the mode around which the chains start


class Data(NamedTuple):
    """What the sampler is given.

    Attributes:
        form: What is fixed in the margins and the copula.
        hurdle: What is fixed in the chances of paying.
        x: The design matrix.
        closed: The closed claims.
        triggered: Which coverages can pay, for the closed claims and then the open ones.
        open: The open claims.
        shares: The paid-share model, or None to truncate.
    """

    form: Form
    hurdle: Hurdle
    x: Float[Tensor, "columns rows"]
    closed: Rows
    triggered: Bool[Tensor, "coverages claims"]
    open: OpenClaims
    shares: Shares | None

    def sample(self, latent: Latent) -> Sample:
        """Complete the likelihood's data with an imputation of the open claims."""
        return Sample(self.form, self.x, self.closed.followed_by(self.open.completed(latent)), None)

    def outcomes(self, latent: Latent) -> Outcomes:
        """Complete the hurdle's data with an imputation of the open claims."""
        rows = self.sample(latent).exact
        return Outcomes(
            hurdle=self.hurdle,
            x=self.x,
            row=rows.row,
            log_time=rows.log_value[-1],
            counted=self.triggered,
            paid=rows.present[:-1],
        )


class State(NamedTuple):
    """One chain.

    Attributes:
        joint: The parameters of the margins and the copula.
        paying: The hurdle's coefficients.
        latent: The imputation of the open claims.
    """

    joint: Walker
    paying: Walker
    latent: Latent


def _open_claims_step(key: Key, state: State, data: Data) -> tuple[State, None]:
    """Impute the open claims, given the parameters."""
    parameters = data.form.parameters(state.joint.position)
    paying = data.hurdle.coefficients(state.paying.position)
    x = take(data.x, data.open.row)
    joint = Joint.of(data.form, data.hurdle, (parameters, paying), x, data.open.triggered)
    latent = joint.redraw(key, data.open, state.latent, data.shares, ROUNDS)
    return state._replace(latent=latent), None


sweep = gibbs(
    open_claims=_open_claims_step,
    joint=block("joint", Langevin(likelihood.log_posterior, 2), lambda state, data: data.sample(state.latent)),
    paying=block("paying", Langevin(hurdle.log_posterior, 2), lambda state, data: data.outcomes(state.latent)),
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
    scale = root + np.diag(~root.any(axis=1))  # a parameter that is switched off follows its prior
    start = flatten(estimation.parameters)
    joint = find_mode(likelihood.log_posterior, start, data.sample(first_copy), scale=scale, tolerance=TOLERANCE)
    paying = hurdle.fit(data.outcomes(first_copy))
    return State(
        joint=walkers(joint, chains, seeds.words(Stream.BLOCK_STARTS)).lean(),
        paying=walkers(paying, chains, seeds.words(Stream.BLOCK_STARTS + 1)).lean(),
        latent=stack([first_copy] * chains),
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
        closed=claims.closed,
        triggered=np.hstack([claims.settled.triggered, claims.open.triggered]),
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
    return Fitted(form=data.form, hurdle=data.hurdle, shares=estimation.shares, best=means, draws=draws)
