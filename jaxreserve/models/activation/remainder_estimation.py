"""Gathers a book's data from j* on, starts each regression from the closed claims, and fits them together."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.regression.severity import Prior, draws_with_means
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import ShareModel, fit_shares
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.activation import incomplete
from jaxreserve.models.activation.fitted import Regression, Tail, room_for
from jaxreserve.models.activation.observations import FamilyChoices, Observations
from jaxreserve.models.activation.remainder import Claims, Complete, Model, Rows
from samplers.distributions.families import FAMILIES, SHAPES


class RemainderFit(NamedTuple):
    """The fit from j* on.

    Attributes:
        model: What was held fixed.
        estimate: Of the parameters.
        shares: The paid-share model, or None where remaining severities are truncated.
        tail: The open claims that have entered j*.
        shifts: (variants, parameters) What each variant of the paid-share model adds to the parameters, or None.
    """

    model: Model
    estimate: Estimate
    shares: ShareModel | None
    tail: Tail
    shifts: Floats | None


class _Start(NamedTuple):
    """Where one regression starts."""

    position: Floats
    scale: Floats  # a rough root of the covariance
    prior: Prior


class _Outcomes:
    """What every claim of a book has shown from j* on."""

    def __init__(self, observations: Observations) -> None:
        periods = observations.periods
        stabilisation = observations.stabilisation
        self.observations = observations
        self.files = periods.files_from(stabilisation)
        self.paid = periods.paid(stabilisation, onwards=True)
        self.owed = Owed.of(self.paid, self.files.life)
        self.has_paid: Bools = self.paid > 0
        self.active = observations.active(stabilisation)
        self.newly = observations.newly_active(stabilisation)
        self.entered = periods.lasted >= stabilisation
        self.seen = periods.seen_from(stabilisation) & observations.counted
        self.closed = self.seen & ~observations.files.is_open
        # By coverage: whether it has been seen to pay without being active by j*.
        self.late = np.asarray((self.has_paid & ~self.active & self.entered).any(axis=1))

    def rows(self, claims: Ints) -> tuple[Rows, Owed]:
        """Take and pad some claims, as if they ended with what they have paid."""
        size = room_for(len(claims))
        x = padded(self.observations.x[:, self.observations.row[claims]], size)
        by_claim = (self.newly, self.active, self.owed, self.seen.astype(float))
        newly, active, owed, weight = jax.tree.map(lambda values: padded(values[..., claims], size), by_claim)
        latent = Latent(owed.log_paid, owed.has_paid, owed.log_age)
        return Rows(Claims(x, newly, active), latent, weight), owed


def _payment_start(outcomes: _Outcomes, regression: Regression) -> _Start:
    """Fit whether a coverage pays, to closed claims."""
    coverage = regression.coverage
    active = outcomes.active[coverage]
    among = outcomes.closed & (active | outcomes.late[coverage])
    extras = np.array([outcomes.newly[coverage], ~active])
    laplace, data = outcomes.observations.fit_bernoulli(regression, among, extras, outcomes.has_paid[coverage])
    return _Start(laplace.mode, laplace.factor, data.prior)


def _severity_start(outcomes: _Outcomes, regression: Regression, families: FamilyChoices) -> _Start:
    """Choose and fit the family of a coverage's remaining severity, on closed claims."""
    pays = outcomes.has_paid[regression.coverage]
    unfinished = int(np.sum(outcomes.seen & ~outcomes.closed & pays))
    amounts = outcomes.paid[regression.coverage]
    laplace, data = families.choose(regression, outcomes.closed & pays, amounts, unfinished)
    return _Start(laplace.mode, laplace.factor, data.prior)


def _closing_start(closed: Rows, sizes: Floats, entry: float | None, bend: float | None) -> _Start:
    """Guess the regression of the remaining life, from closed claims."""
    lives = closing.Lives(
        x=np.vstack([closed.claims.x, closed.claims.active]),
        ultimate=None,
        present=closed.latent.present,
        log_life=closed.latent.log_life,
        is_open=None,
        weight=closed.weight,
        scale=sizes,
    )
    position, scale = closing.starting_point(lives, entry, bend)
    prior = Prior(0 * position, closing.prior_sd(len(position), entry, bend))
    return _Start(position, scale, prior)


def estimate_remainder(observations: Observations, families: FamilyChoices, fitting: Fitting) -> RemainderFit:
    """Fit whether each coverage pays from j* on, its remaining severity, and the claim's remaining life.

    Args:
        observations: The book.
        families: Chooses and records the family of each remaining severity.
        fitting: The run's seeds and settings, and where its warnings go.

    Returns:
        The fit, with the open claims that have entered j*.
    """
    files = observations.files
    stabilisation = observations.stabilisation
    outcomes = _Outcomes(observations)
    shares = None
    if observations.settings.open_claims == "paid-share":
        followed = outcomes.files.subset(observations.periods.seen_from(stabilisation))
        shares = fit_shares(followed, by_age=True, case_reserves=observations.settings.case_reserves)
        outcomes.owed = outcomes.owed.with_case_reserves(outcomes.files, shares)
        fitting.warnings += shares.warnings

    closed, _ = outcomes.rows(np.flatnonzero(outcomes.closed))
    sizes = closing.size_scale(outcomes.paid[:, outcomes.seen].sum(axis=0))
    ages_at_entry = outcomes.files.start - files.start
    entry = None if stabilisation == 1 else ages_at_entry[outcomes.seen].mean()
    bend = 0.0 if shares else None  # at the mean size

    # The starts are in the order of ``remainder.Blocks``.
    coverages = range(len(files.coverages))
    payments = [Regression("payment", stabilisation, coverage) for coverage in coverages]
    severities = [Regression("severity", stabilisation, coverage) for coverage in coverages]
    starts = [_payment_start(outcomes, regression) for regression in payments]
    starts += [_severity_start(outcomes, regression, families) for regression in severities]
    starts.append(_closing_start(closed, sizes, entry, bend))
    position = np.concatenate([start.position for start in starts])
    scale = linalg.block_diag(*[start.scale for start in starts])
    prior = Prior(
        centre=np.concatenate([start.prior.centre for start in starts]),
        sd=np.concatenate([start.prior.sd for start in starts]),
    )
    in_order = [*payments, *severities, Regression("life", stabilisation)]
    used = np.concatenate(
        [
            observations.parameters_of(regression, len(start.position))
            for regression, start in zip(in_order, starts, strict=True)
        ]
    )
    codes = np.array([FAMILIES.index(families.chosen[regression]) for regression in severities], np.int32)
    model = Model(
        families=codes,
        late=outcomes.late,
        sizes=sizes,
        prior=prior,
        entry=entry,
        used=None if used.all() else used,
        bend=bend,
    )

    open_claims = np.flatnonzero(files.is_open & outcomes.entered)
    unfinished, owed = outcomes.rows(open_claims)
    complete = Complete(model, closed, unfinished._replace(latent=Latent.guess(owed)))
    data = incomplete.Data(complete, owed, shares.best if shares else None)
    bayes = observations.settings.method == "bayes"
    variants = shares.with_variants if shares else None
    solution = incomplete.fit_remainder(fitting, bayes, data, variants, position, scale)
    tail = Tail(open_claims, unfinished.claims, owed, solution.latent)
    shifts = solution.shifts * used if shares else None
    estimate = solution.estimate.only(used)
    if shares:
        best, draws = (
            model.split(values, len(observations.x)).severities for values in (estimate.best, estimate.draws)
        )
        kept = draws_with_means(codes, np.asarray(best)[:, -SHAPES:], np.asarray(draws)[..., -SHAPES:])
        estimate = estimate._replace(draws=estimate.draws[kept])
    return RemainderFit(model, estimate, shares, tail, shifts)
