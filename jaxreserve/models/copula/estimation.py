"""Runs the stages on a book: chooses the families, and brings in open claims by Monte Carlo EM."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import pandas as pd
from jax import random
from jaxtyping import Array

from jaxreserve.arrays import Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS, Candidate
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import Shares, fit_shares
from jaxreserve.models.copula import hurdle, stages
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.hurdle import Hurdle, Outcomes
from jaxreserve.models.copula.likelihood import Form, Parameters, Sample, stacked_prior
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.copula.settings import AMOUNTS, TIMES, CopulaSettings
from jaxreserve.seeds import Stream
from samplers.distributions.families import FAMILIES, SHAPES
from samplers.distributions.tables import take
from samplers.optimize import Laplace, Summit, inverse_root
from samplers.programs import call, cores, in_threads

COPIED_ROWS = 16_000  # imputed rows that EM aims for, by copying each open claim
FEWEST_COPIES = 3  # of an open claim, however many there are
MOST_COPIES = 16  # and however few
# EM starts from the closed claims' fit, which given the time is consistent. In a large book it has little way to go.
EM_ROWS = 400_000  # rows times steps that EM aims for
FEWEST_EM_STEPS = 3
MOST_EM_STEPS = 20
FIRST_ROUNDS = 15  # Markov steps in the first imputation, which starts from a guess
LATER_ROUNDS = 5  # and in each later one
LEVEL_SLOPE = 0.2  # along axes of about one standard error; a margin that is left steeper has not converged
SMALLEST_EIGENVALUE = 0.01  # of a repaired correlation matrix; one with a tenth of this or more is left alone
_NUDGE = 1e-3  # the step of a finite difference, along those axes

Result = TypeVar("Result")


def repaired(partial: Floats) -> Floats:
    """Mend any invalid matrix among (..., n, n) correlations, by raising its eigenvalues and restoring its diagonal."""
    values, vectors = np.linalg.eigh(partial)
    raised = vectors * np.maximum(values, SMALLEST_EIGENVALUE)[..., None, :] @ np.swapaxes(vectors, -1, -2)
    sd = np.sqrt(np.diagonal(raised, axis1=-2, axis2=-1))
    rescaled = raised / sd[..., :, None] / sd[..., None, :]
    needs_repair = values[..., :1, None] < SMALLEST_EIGENVALUE / 10
    return np.where(needs_repair, rescaled, partial)


def _imputed(
    seed: Array,
    form: Form,
    hurdle: Hurdle,
    at: tuple[Parameters, Array],
    x: Array,
    claims: OpenClaims,
    latent: Latent,
    shares: Shares | None,
    rounds: Array,
) -> Latent:
    """Take the expectation step of Monte Carlo EM."""
    joint = Joint.of(form, hurdle, at, take(x, claims.row), claims.triggered)
    key = random.wrap_key_data(seed, impl="threefry2x32")
    return joint.redraw(key, claims, latent, shares, rounds)


def _typical_log(values: Floats) -> float:
    """Average the logs of the positive values, if there are any."""
    return float(np.log(values[values > 0]).mean()) if values.any() else 0.0


def _first_form(claims: Claims, settings: CopulaSettings, closed_counts: np.ndarray) -> Form:
    """Make the priors and switches. Families are filled in as they are chosen."""
    files = claims.files
    coordinates = len(closed_counts)
    counts = closed_counts + np.append(claims.open.owed.has_paid.sum(axis=1), 0)
    priors = [
        severity.severity_prior(len(claims.x), count, settings.coefficient_sd, _typical_log(values))
        for count, values in zip(counts, (*files.paid, files.life), strict=True)
    ]
    return Form(
        families=np.zeros(coordinates, np.int32),
        in_shape=np.zeros(coordinates, bool) if settings.gb2_covariates == "shape" else None,
        prior=stacked_prior(priors),
        dependence_sd=np.float64(settings.coefficient_sd),
        switches=np.array([settings.time_dependence, settings.coverage_dependence], float),
    )


class Estimation:
    """One fit of the model to a book, which holds the estimates as they are improved.

    Attributes:
        claims: The book.
        settings: The model's.
        fitting: The run's seeds, and where its warnings go.
        coverages: The number of coverages.
        time: The number of the settlement time's coordinate, which comes after them.
        margin_size: The number of a margin's coefficients and shapes.
        shares: The paid-share model, or None where open claims are truncated.
        form: What is fixed. Its families are filled in as they are chosen.
        censored: The paper's sample, in which open claims are bounds. Stage 1 always uses it.
        sample: What the later stages use. Under the paid-share model it has imputed copies of the open claims as
            exact rows; otherwise it is ``censored``.
        latent: The imputation of those copies.
        hurdle: What is fixed in the chances of paying. ``run`` sets it.
        paying: The mode and curvature of the hurdle's coefficients. ``run`` sets it.
    """

    hurdle: Hurdle
    paying: Laplace

    def __init__(self, claims: Claims, settings: CopulaSettings, fitting: Fitting) -> None:
        """Fit the paid-share model if it is wanted, and lay out the samples."""
        files = claims.files
        self.claims = claims
        self.settings = settings
        self.fitting = fitting
        self.coverages = len(files.coverages)
        self.time = self.coverages
        self.margin_size = len(claims.x) + SHAPES
        self._names = (*files.coverages, "the settlement time")
        self.shares = fit_shares(files) if settings.open_claims == "paid-share" else None
        if self.shares:
            fitting.warnings += self.shares.warnings

        closed = claims.closed
        self._closed_counts = np.asarray(closed.present * closed.weight).sum(axis=1).astype(int)
        self.form = _first_form(claims, settings, self._closed_counts)

        copies = int(np.clip(COPIED_ROWS // len(claims.open.row), FEWEST_COPIES, MOST_COPIES))
        one_copy = claims.open._replace(weight=claims.open.weight / copies)
        self._copied: OpenClaims = jax.tree.map(lambda values: np.tile(values, copies), one_copy)
        self.latent = Latent.guess(self._copied.owed)
        self._rng = fitting.seeds.generator(Stream.IMPUTATION)
        self.censored = Sample(self.form, claims.x, closed, claims.open.bounds)
        # Until the first imputation the copies have no weight. They are there so that all steps share one program.
        self.sample = self._completed(weight=0.0) if self.shares else self.censored

        # Each coordinate's position in its stage, where NaN means no start yet. A coverage's ends with its z.
        self._positions: list[Floats] = [np.full(self.margin_size + 1, np.nan) for _ in range(self.coverages)]
        self._positions.append(np.full(self.margin_size, np.nan))
        self._partial: Floats = np.eye(self.coverages)
        self._time_scores: stages.Scores | None = None
        self._family_tables: dict[int, pd.DataFrame] = {}

    @property
    def parameters(self) -> Parameters:
        """The estimates so far."""
        margins = np.array([position[: self.margin_size] for position in self._positions])
        with_time = np.array([position[-1] for position in self._positions[: self.time]])
        return Parameters(margins, self.form.time_switch * with_time, self._partial)

    def move_to(self, parameters: Parameters) -> None:
        """Replace the estimates so far."""
        *of_coverages, of_time = np.asarray(parameters.margins)
        self._positions = [np.append(margin, z) for margin, z in zip(of_coverages, parameters.with_time, strict=True)]
        self._positions.append(of_time)
        self._partial = np.asarray(parameters.partial)

    @property
    def family_table(self) -> pd.DataFrame:
        """Every family that was tried for each margin, with its AIC and BIC."""
        tables = [self._family_tables[coordinate] for coordinate in sorted(self._family_tables)]
        return pd.concat(tables).set_index("margin").reset_index()

    def run(self) -> None:
        """Fit the hurdle, choose the families, and run the three stages; under the paid-share model, by EM."""
        outcomes = self._hurdle_outcomes()
        self.hurdle = outcomes.hurdle
        self.paying = hurdle.fit(outcomes)
        self.fitting.maximised("whether coverages pay", self.paying.converged)

        settings = self.settings
        self._choose_family(self.time, TIMES if settings.time_family == "auto" else (settings.time_family,))
        self._time_scores = self._scores(self.time)
        wanted = severity.wanted_families(settings.family, self.claims.files.coverages, AMOUNTS, "copula.family")
        self.each_coverage(lambda coverage: self._choose_family(coverage, wanted[coverage]))
        was_repaired = self._fit_pairs()

        for step in range(self._em_steps()):
            self.impute(FIRST_ROUNDS if step == 0 else LATER_ROUNDS)
            self._time_scores = self._scores(self.time)
            self.each_coverage(self._refit)
            was_repaired = self._fit_pairs()

        converged = [*self.each_coverage(self._refit), self._refit(self.time)]
        for name, is_level in zip(self._names, converged, strict=True):
            self.fitting.maximised(name, is_level)
        if was_repaired and settings.last_stage == "pairwise":
            self.fitting.warnings.append(
                "The pairwise correlations do not form a valid matrix, and were moved to a nearby one that is. "
                'Set copula.last_stage = "full" to estimate them together.'
            )

    def impute(self, rounds: int = LATER_ROUNDS) -> None:
        """Redraw ``latent`` at the estimates so far, by so many Markov steps, and put it in any imputed ``sample``."""
        seed = self._rng.integers(2**32, size=2, dtype=np.uint32)
        shares = self.shares.best if self.shares else None
        at = (self.parameters, self.hurdle.coefficients(self.paying.mode))
        x = self.claims.x
        self.latent = call(
            _imputed, seed, self.form, self.hurdle, at, x, self._copied, self.latent, shares, np.int32(rounds)
        )
        if self.shares:
            self.sample = self._completed(weight=1.0)

    def each_coverage(self, task: Callable[[int], Result]) -> list[Result]:
        """Call a task with each coverage's number, on all cores."""
        return list(in_threads(task, range(self.coverages), cores()))

    def curvature(self, coordinate: int) -> Floats:
        """Measure minus the Hessian of a margin's stage at its estimate, by finite differences of the slopes."""
        with jax.enable_x64():
            sample, time = jax.device_put(self._margin_data(coordinate))

        def without_climbing(position: Floats) -> stages.MarginFit:
            return call(stages.fit_margin, sample, time, position, np.int64(0))

        position = self._positions[coordinate]
        summit, axes = without_climbing(position)
        nudged_slopes = np.array([without_climbing(position + _NUDGE * axis).summit.slope for axis in axes.T])
        along_axes = (summit.slope - nudged_slopes) / _NUDGE
        root = np.linalg.inv(axes @ inverse_root(np.asarray(along_axes)))
        return root.T @ root

    def _em_steps(self) -> int:
        """Count the steps of EM. There are none if no claim is imputed."""
        if not (self.shares and self.claims.files.is_open.any()):
            return 0
        return int(np.clip(EM_ROWS // len(self.sample.exact.row), FEWEST_EM_STEPS, MOST_EM_STEPS))

    def _completed(self, weight: float) -> Sample:
        """Join the closed claims and the imputed copies, whose weights are multiplied by this one."""
        imputed = self._copied.completed(self.latent)
        imputed = imputed._replace(weight=weight * imputed.weight)
        return Sample(self.form, self.claims.x, self.claims.closed.followed_by(imputed), None)

    def _hurdle_outcomes(self) -> Outcomes:
        """Pose the hurdle, which closed claims show unbiased given the time. Truncation adds open ones that paid."""
        claims = self.claims
        truncates = self.shares is None
        rows = claims.closed.followed_by(claims.open.bounds)
        counted = np.hstack([claims.settled.triggered, claims.open.owed.has_paid & truncates])
        return hurdle.pose(
            x=claims.x,
            row=rows.row,
            log_time=rows.log_value[-1],
            counted=counted,
            paid=rows.present[:-1],
            timed=self.settings.time_dependence and not truncates,
            coefficient_sd=self.settings.coefficient_sd,
        )

    def _margin_data(self, coordinate: int) -> tuple[Sample, stages.Scores | None]:
        """Give ``stages.fit_margin`` its sample and, for a coverage, the time's scores."""
        if coordinate == self.time:
            return self.censored.only([coordinate]), None
        return self.sample.only([coordinate]), self._time_scores

    def _climb(self, coordinate: int, sample: Sample, time: stages.Scores | None) -> Summit:
        """Run a margin's stage from its estimate so far."""
        return call(stages.fit_margin, sample, time, self._positions[coordinate], np.int64(stages.EVALUATIONS)).summit

    def _try_family(self, coordinate: int, family: str) -> tuple[Candidate, Floats]:
        """Fit a margin with one family. For a coverage, the likelihood is that of its amounts given the times."""
        sample, time = self._margin_data(coordinate)
        form = sample.form._replace(
            families=np.array([FAMILIES.index(family)], np.int32),
            in_shape=None if sample.form.in_shape is None else np.array([family == "gb2"]),
        )
        summit = self._climb(coordinate, sample._replace(form=form), time)
        position = np.asarray(summit.position)
        margin, z = np.split(position, [self.margin_size])
        log_prior = form.prior.log_density(margin) - z @ z / form.dependence_sd**2 / 2

        # The likelihood is reported for the values in the book's own units, and not for their logs.
        rows = self.claims.closed
        log_unit = 0.0 if coordinate == self.time else np.log(self.claims.files.money)
        jacobian = np.sum((rows.log_value[coordinate] + log_unit) * rows.present[coordinate] * rows.weight)
        return Candidate(family, margin, float(summit.log_density - log_prior - jacobian)), position

    def _choose_family(self, coordinate: int, families: tuple[str, ...]) -> None:
        """Fit a margin with each of these families, and keep the best."""
        name = self._names[coordinate]
        count = self._closed_counts[coordinate]
        warnings = self.fitting.warnings
        if count < FEW_AMOUNTS:
            families = ("log-normal",)
            warnings.append(
                f"Only {count} closed claims show {name}, so it gets a log-normal with little effect of covariates."
            )
        candidates, positions = zip(*[self._try_family(coordinate, family) for family in families], strict=True)
        needs_mean = coordinate != self.time  # a time only dates the payments
        best, table = severity.choose_family(
            candidates, len(self.claims.x), count, self.settings.criterion, name, warnings, needs_mean
        )
        self._positions[coordinate] = positions[families.index(best.family)]
        self._family_tables[coordinate] = table.assign(margin=name.removeprefix("the "))
        # Every sample holds this same form, and so sees the choice.
        self.form.families[coordinate] = FAMILIES.index(best.family)
        if self.form.in_shape is not None:
            self.form.in_shape[coordinate] = best.family == "gb2"

    def _refit(self, coordinate: int) -> bool:
        """Run a margin's stage again, and say whether it converged."""
        summit = self._climb(coordinate, *self._margin_data(coordinate))
        self._positions[coordinate] = np.asarray(summit.position)
        return bool(np.abs(summit.slope).max() < LEVEL_SLOPE)

    def _scores(self, coordinate: int) -> stages.Scores:
        """Compute the sample's scores under a margin's estimate so far."""
        margin = self._positions[coordinate][: self.margin_size]
        return call(stages.scores, margin, self.sample.only([coordinate]))

    def _fit_pairs(self) -> bool:
        """Run stage 3, and say whether its estimates had to be repaired."""
        if not self.settings.coverage_dependence or self.coverages == 1:
            return False
        scores = self.each_coverage(self._scores)
        with_time = self.parameters.with_time
        pairwise = np.eye(self.coverages)
        for first, second in itertools.combinations(range(self.coverages), 2):
            sample = self.sample.only([first, second, self.time])
            triple = jax.tree.map(lambda *parts: np.stack(parts), scores[first], scores[second], self._time_scores)
            summit = call(stages.fit_pair, sample, triple, with_time[[first, second]])
            pairwise[first, second] = pairwise[second, first] = np.tanh(summit.position[0])
        self._partial = repaired(pairwise)
        return not np.array_equal(self._partial, pairwise)
