"""The future of a book's open claims and of new ones, draw by draw."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.sequences import default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, dated
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.estimation import Fitted
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.copula.settings import CopulaSettings
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key


class Future(NamedTuple):
    form: Form
    hurdle: Hurdle
    shares: Shares | None  # its table holds every variant
    x: Any
    open: OpenClaims
    open_x: Any
    pattern: Pattern
    places: Places


def advance(key: Key, parameters: Any, latent: Latent, data: Future, rounds: Array) -> Latent:
    (at, variant), claims = parameters, data.open
    shares = data.shares and data.shares._replace(table=data.shares.table[variant])
    return Joint.of(data.form, data.hurdle, at, data.open_x, claims.triggered).redraw(
        key, claims, latent, shares, rounds
    )


def outstanding(latent: Latent, data: Future) -> Array:
    return jnp.where(data.open.weight > 0, latent.outstanding(data.open.owed), 0.0)


def payments(key: Key, parameters: Any, latent: Latent, data: Future, new: Any) -> list[Payments]:
    keys = streams.split(key, 3)
    parts = [dated(keys[0], data.pattern, OPEN, data.places, outstanding(latent, data), latent.log_life)]
    if new is not None:
        (places, row, triggered), _ = new  # padding has triggered nothing
        own = Joint.of(data.form, data.hurdle, parameters[0], take(data.x, row), triggered).draw_new(keys[1])
        parts.append(dated(keys[2], data.pattern, UNREPORTED, places, own.ultimates, own.log_life))
    return parts


def emit_open(key: Key, parameters: Any, latent: Latent, data: Future, shared: None, extra: None) -> Array:
    """What each coverage has still to pay, and then the days from the valuation to the settlement."""
    return jnp.vstack([outstanding(latent, data), data.places.start + jnp.exp(latent.log_life) - 0.5])


@dataclass(frozen=True)
class CopulaOutlook:
    settings: CopulaSettings
    claims: Claims
    fitted: Fitted

    advance = staticmethod(advance)
    payments = staticmethod(payments)

    @cached_property
    def data(self) -> Future:
        claims, files, fitted = self.claims, self.claims.files, self.fitted
        shares = fitted.shares.with_variants if fitted.shares else None
        places = open_places(files, np.flatnonzero(files.is_open), len(claims.open.row))
        return Future(
            fitted.form,
            fitted.hurdle,
            shares,
            claims.x,
            claims.open,
            claims.x[:, claims.open.row],
            Pattern.of(files),
            places,
        )

    @property
    def start(self) -> Latent:
        return Latent.guess(self.claims.open.owed)

    @property
    def rounds(self) -> int:
        return self.settings.rounds or default_rounds(int(self.claims.files.is_open.sum())) + 1

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> Any:
        fitted = self.fitted
        draws = fitted.draws if self.settings.parameter_risk else jax.tree.map(lambda own: own[None], fitted.best)
        return spread_along(draws, numbers, out_of), variant_of_draws(fitted.shares, numbers, out_of)

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Any]:
        claims, donor = self.claims, unreported.donor
        return unreported.draw, (new_places(claims.files, unreported), claims.row[donor], claims.triggered[:, donor])
