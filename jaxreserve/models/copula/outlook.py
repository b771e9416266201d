"""The future of a book's open claims and of new ones, draw by draw."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.ultimates.hazard import Baseline
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.model_parts.ultimates.sequences import Runs, default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, dated
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.copula import lives
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.fitted import Fitted
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.copula.settings import CopulaSettings
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key


class Draw(NamedTuple):
    """The parameters of one draw. On the host, each array has a further leading axis of draws.

    Attributes:
        at: Those of the margins and the copula, and the hurdle's coefficients.
        variant: Which refit of the paid-share model to use.
        baseline: The hazard by which the time is counted, or None to take the form's.
        settling_rounds: Further Markov steps, where the parameters have just changed.
    """

    at: tuple[Parameters, Tensor]
    variant: Int[Tensor, ""]
    baseline: Baseline | None
    settling_rounds: Int[Tensor, ""]

    def joint(self, data: "Future", x: Tensor, triggered: Tensor) -> Joint:
        """Evaluate the model at this draw, for claims with these rows of the design matrix and these coverages."""
        form = data.form if self.baseline is None else data.form._replace(baseline=self.baseline)
        return Joint.of(form, data.hurdle, self.at, x, triggered)


class Newcomers(NamedTuple):
    """Unreported claims.

    Attributes:
        places: Where their payments are booked.
        row: Each donor's place in the design matrix.
        triggered: The donor's coverages. Padding has triggered nothing, and so pays nothing.
    """

    places: Places
    row: Int[Tensor, "claims"]
    triggered: Bool[Tensor, "coverages claims"]


class Future(NamedTuple):
    """What all draws of a simulation share.

    Attributes:
        form: What is fixed in the margins and the copula.
        hurdle: What is fixed in the chances of paying.
        shares: The paid-share model, whose table holds every variant; or None to truncate.
        x: The design matrix, padded.
        open: The open claims, padded.
        open_x: Their rows of the design matrix.
        pattern: The timing of payments over a life.
        places: Where the open claims' payments are booked.
    """

    form: Form
    hurdle: Hurdle
    shares: Shares | None
    x: Float[Tensor, "columns rows"]
    open: OpenClaims
    open_x: Float[Tensor, "columns claims"]
    pattern: Pattern
    places: Places


def advance(key: Key, parameters: Draw, latent: Latent, data: Future, rounds: Array) -> Latent:
    """Move the imputation of the open claims to this draw's parameters."""
    shares = data.shares
    if shares is not None:
        shares = shares.variant(parameters.variant)
    joint = parameters.joint(data, data.open_x, data.open.triggered)
    return lives.redraw(key, joint, data.open, latent, shares, rounds + parameters.settling_rounds)


def _outstanding(latent: Latent, data: Future) -> Float[Array, "coverages claims"]:
    """Find what each open claim has still to pay, which for padding is nothing."""
    return jnp.where(data.open.weight > 0, latent.outstanding(data.open.owed), 0.0)


def payments(
    key: Key,
    parameters: Draw,
    latent: Latent,
    data: Future,
    new: tuple[Newcomers, Array] | None,
    prices: PricePath | None,
) -> list[Payments]:
    """Draw one future of the book.

    Args:
        key: The source of random numbers.
        parameters: This draw's.
        latent: How the open claims end.
        data: What all draws share.
        new: This draw's unreported claims, and flags of those that are no padding; or None to leave them out.

    Returns:
        Dated payments, in the model's unit of money.
    """
    open_dates_key, new_claims_key, new_dates_key = streams.split(key, 3)
    parts = [
        dated(open_dates_key, data.pattern, OPEN, data.places, _outstanding(latent, data), latent.log_life, prices)
    ]
    if new is not None:
        claims, _ = new
        joint = parameters.joint(data, take(data.x, claims.row), claims.triggered)
        ending = joint.draw_new(new_claims_key)
        parts.append(
            dated(new_dates_key, data.pattern, UNREPORTED, claims.places, ending.ultimates, ending.log_life, prices)
        )
    return parts


def emit_open(
    key: Key, parameters: Draw, latent: Latent, data: Future, shared: None, extra: None
) -> Float[Array, "coverages+1 claims"]:
    """Give ``predict_open`` what each coverage has still to pay, and last the days from valuation to settlement."""
    outstanding = _outstanding(latent, data)
    days = data.places.start + jnp.exp(latent.log_life) - 0.5  # a life ends in the middle of the day of closing
    return jnp.vstack([outstanding, days])


@dataclass(frozen=True)
class CopulaOutlook:
    """The copula model's ``Outlook``: a fit and a book, arranged for the simulator that models of ultimates share.

    Attributes:
        settings: The model's.
        claims: The book to predict, which may be a later view than the one that was fitted.
        fitted: The estimates.
    """

    settings: CopulaSettings
    claims: Claims
    fitted: Fitted

    advance = staticmethod(advance)
    payments = staticmethod(payments)

    @cached_property
    def data(self) -> Future:
        """What all draws share."""
        claims = self.claims
        files = claims.files
        fitted = self.fitted
        shares = fitted.shares.with_variants if fitted.shares else None
        places = open_places(files, np.flatnonzero(files.is_open), len(claims.open.row))
        return Future(
            form=fitted.form,
            hurdle=fitted.hurdle,
            shares=shares,
            x=claims.x,
            open=claims.open,
            open_x=claims.x[:, claims.open.row],
            pattern=Pattern.of(files),
            places=places,
        )

    @property
    def start(self) -> Latent:
        """The guess of how open claims end, from which the Markov steps start."""
        return Latent.guess(self.claims.open.owed)

    @property
    def _draws_in_runs(self) -> bool:
        """Whether neighbouring draws share their parameters. With splines, lives and amounts move too slowly not to."""
        return self.fitted.form.spline is not None and self.settings.parameter_risk

    @property
    def rounds(self) -> int:
        """The number of Markov steps between two draws."""
        open_count = int(self.claims.files.is_open.sum())
        # A run's settling rounds take the place of one more in each draw.
        return self.settings.rounds or default_rounds(open_count) + (not self._draws_in_runs)

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> Draw:
        """Pick the parameters of some draws.

        Args:
            numbers: The draws that are wanted.
            out_of: The number of draws in the whole simulation.

        Returns:
            Arrays that lead with those draws.
        """
        fitted = self.fitted
        draws = fitted.draws if self.settings.parameter_risk else jax.tree.map(lambda best: best[None], fitted.best)
        settling_rounds = np.zeros(len(numbers), np.int32)
        if self._draws_in_runs:
            numbers, settling_rounds = Runs.of(numbers, out_of)
        baseline = fitted.baseline if self.settings.parameter_risk else None
        return Draw(
            at=spread_along(draws, numbers, out_of),
            variant=variant_of_draws(fitted.shares, numbers, out_of),
            baseline=spread_along(baseline, numbers, out_of),
            settling_rounds=settling_rounds,
        )

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Newcomers]:
        """Return each unreported claim's draw, and the covariates and coverages that it takes from its donor."""
        claims = self.claims
        donor = unreported.donor
        places = new_places(claims.files, unreported)
        return unreported.draw, Newcomers(places, claims.row[donor], claims.triggered[:, donor])
