"""Metropolis-within-Gibbs on the complete-data posterior, with open claims imputed in the sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula import hurdle, likelihood
from jaxreserve.models.copula.estimation import Estimation, Fitted, joined
from jaxreserve.models.copula.hurdle import Outcomes
from jaxreserve.models.copula.likelihood import Form, Parameters, Rows, Sample, flatten
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.seeds import Stream
from samplers import Langevin, block, find_mode, gibbs, sample, stack, walkers
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Walker
from samplers.optimize import Laplace
from samplers.programs import call

ROUNDS = 2


class Data(NamedTuple):
    form: Form
    hurdle: hurdle.Hurdle
    x: Any
    closed: Rows
    triggered: Any  # of the closed claims and then the open ones
    open: OpenClaims
    shares: Shares | None

    def sample(self, latent: Latent) -> Sample:
        return Sample(self.form, self.x, joined(self.closed, self.open.completed(latent)), None)

    def outcomes(self, latent: Latent) -> Outcomes:
        rows = self.sample(latent).exact
        return Outcomes(self.hurdle, self.x, rows.row, rows.log_value[-1], self.triggered, rows.present[:-1])


class State(NamedTuple):
    joint: Walker
    paying: Walker
    latent: Latent


def _open_claims_step(key: Key, state: State, data: Data) -> tuple[State, None]:
    own, paying = data.form.parameters(state.joint.position), state.paying.position.reshape(data.hurdle.prior.sd.shape)
    joint = Joint.of(data.form, data.hurdle, (own, paying), take(data.x, data.open.row), data.open.triggered)
    return state._replace(latent=joint.redraw(key, data.open, state.latent, data.shares, ROUNDS)), None


sweep = gibbs(
    open_claims=_open_claims_step,
    joint=block("joint", Langevin(likelihood.log_posterior, 2), lambda state, data: data.sample(state.latent)),
    paying=block("paying", Langevin(hurdle.log_posterior, 2), lambda state, data: data.outcomes(state.latent)),
)


def _record(state: State, data: Data) -> Any:
    return jnp.concatenate(
        [state.joint.position, state.paying.position, (state.joint.log_density + state.paying.log_density)[None]]
    )


def _parameters(form: Form, positions: Any) -> Parameters:
    return jax.vmap(form.parameters)(positions)


def sample_posterior(estimation: Estimation, own: hurdle.Hurdle, paying: Laplace, root: Floats) -> Fitted:
    claims, fitting, chains = estimation.claims, estimation.fitting, estimation.settings.chains
    estimation.impute(own, paying.mode.reshape(own.prior.sd.shape), 5)
    latent = jax.tree.map(lambda values: values[..., : len(claims.open.row)], estimation.latent)
    triggered, shares = np.hstack([claims.settled.triggered, claims.open.triggered]), estimation.shares
    data = Data(estimation.form, own, claims.x, claims.closed, triggered, claims.open, shares.best if shares else None)
    scale = root + np.diag(~root.any(axis=1))  # a parameter that is switched off follows its prior
    mode = find_mode(
        likelihood.log_posterior, flatten(estimation.parameters), data.sample(latent), scale=scale, tolerance=0.02
    )
    starts = [
        walkers(found, chains, fitting.seeds.words(Stream.BLOCK_STARTS + n))
        for n, found in enumerate([mode, hurdle.fit(data.outcomes(latent))])
    ]
    name, state = "amounts and settlement times", State(starts[0], starts[1], stack([latent] * chains))
    run = sample(
        sweep, state, data, record=_record, monitor=np.asarray, **fitting.chain_options(name, Stream.MAIN_BLOCK)
    )
    fitting.sampled(name, run, run.draws[..., -1])
    joint, hurdles, _ = np.split(run.draws.reshape(-1, run.draws.shape[-1]), [len(mode.mode), -1], axis=1)
    draws = (call(_parameters, data.form, joint), hurdles.reshape(-1, *own.prior.sd.shape))
    return Fitted(data.form, own, shares, jax.tree.map(lambda values: values.mean(axis=0), draws), draws)
