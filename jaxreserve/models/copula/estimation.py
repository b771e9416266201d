"""Runs the stages on a book: chooses the families, and brings in open claims by Monte Carlo EM."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import lax, random
from jaxtyping import Array

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.selection import Selection, is_used
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS, Candidate
from jaxreserve.model_parts.ultimates.hazard import Baseline, cell_of
from jaxreserve.model_parts.ultimates.hazard_sampling import sample_hazard
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula import hurdle, lives, stages
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.hurdle import Hurdle, Outcomes
from jaxreserve.models.copula.likelihood import Form, Parameters, Sample
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.copula.priors import first_form
from jaxreserve.models.copula.settings import AMOUNTS, PIECEWISE, TIME, TIMES, CopulaSettings
from jaxreserve.seeds import Stream
from samplers.distributions import streams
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


class _Model(NamedTuple):
    """The model at the estimates so far, with the design matrix."""

    form: Form
    hurdle: Hurdle
    at: tuple[Parameters, Tensor]
    x: Tensor

    def joint(self, claims: OpenClaims) -> Joint:
        return Joint.of(self.form, self.hurdle, self.at, take(self.x, claims.row), claims.triggered)


def _imputed(
    seed: Array, model: _Model, claims: OpenClaims, latent: Latent, shares: Shares | None, rounds: Array
) -> Latent:
    """Take the expectation step of Monte Carlo EM, for the open claims."""
    key = random.wrap_key_data(seed, impl="threefry2x32")
    return lives.redraw(key, model.joint(claims), claims, latent, shares, rounds)


def _placed_closings(
    seed: Array, model: _Model, claims: OpenClaims, bounds: Array, log_life: Array, rounds: Array
) -> Array:
    """Take that step for the closings that are known only to an interval."""
    key = random.wrap_key_data(seed, impl="threefry2x32")
    joint = model.joint(claims)

    def one_round(number: Array, log_life: Array) -> Tensor:
        return lives.redraw_closings(streams.fold_in(key, number), joint, claims, bounds, log_life)

    return lax.fori_loop(0, rounds, one_round, log_life)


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
        closing_bounds: The intervals within which closed claims' lives are imputed, or None if they are not.
        closed_lives: The logs of those lives, as they now stand.
        baseline: Draws of the piecewise-constant hazard, once it has been chosen for the time.
        hurdle: What is fixed in the chances of paying. ``run`` sets it.
        paying: The mode and curvature of the hurdle's coefficients. ``run`` sets it.
    """

    hurdle: Hurdle
    paying: Laplace

    def __init__(self, claims: Claims, selection: Selection, settings: CopulaSettings, fitting: Fitting) -> None:
        """Lay out the samples."""
        files = claims.files
        self.claims = claims
        self.settings = settings
        self.fitting = fitting
        self.coverages = len(files.coverages)
        self.time = self.coverages
        self._selection = selection
        self._names = (*files.coverages, "the settlement time")
        self.shares = claims.shares
        self.closing_bounds = claims.closing_bounds if self.shares else None
        self.closed_lives = claims.settled.owed.log_age
        self.baseline: Baseline | None = None

        closed = claims.closed
        self._closed_counts = np.asarray(closed.present * closed.weight).sum(axis=1).astype(int)
        self.form = first_form(claims, selection, settings, self._closed_counts)
        self.margin_size = self.form.prior.sd.shape[1]

        copies = int(np.clip(COPIED_ROWS // len(claims.open.row), FEWEST_COPIES, MOST_COPIES))
        one_copy = claims.open._replace(weight=claims.open.weight / copies)
        self._copied: OpenClaims = jax.tree.map(lambda values: np.tile(values, copies), one_copy)
        self.latent = Latent.guess(self._copied.owed)
        self._rng = fitting.seeds.generator(Stream.IMPUTATION)
        # Until the first imputation the copies have no weight. They are there so that all steps share one program.
        self._lay_out(weight=0.0)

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
        self._choose_time_family()
        self._time_scores = self._scores(self.time)
        wanted = severity.wanted_families(settings.family, self.claims.files.coverages, AMOUNTS, "copula.family")
        self.each_coverage(lambda coverage: self._choose_family(coverage, wanted[coverage]))
        was_repaired = self._fit_pairs()

        for step in range(self._em_steps()):
            self.impute(FIRST_ROUNDS if step == 0 else LATER_ROUNDS)
            if self.closing_bounds is not None:
                self._refit(self.time)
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
        """Redraw what is imputed at the estimates so far, by so many Markov steps, and put it in the samples."""
        seed = self._rng.integers(2**32, size=2, dtype=np.uint32)
        shares = self.shares.best if self.shares else None
        at = (self.parameters, self.hurdle.coefficients(self.paying.mode))
        model = _Model(self.form, self.hurdle, at, self.claims.x)
        self.latent = call(_imputed, seed, model, self._copied, self.latent, shares, np.int32(rounds))
        if self.closing_bounds is not None:
            seed = self._rng.integers(2**32, size=2, dtype=np.uint32)
            closed = self.claims.settled
            self.closed_lives = call(
                _placed_closings, seed, model, closed, self.closing_bounds, self.closed_lives, np.int32(rounds)
            )
        self._lay_out(weight=1.0)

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
        if not self.shares or (self.closing_bounds is None and not self.claims.files.is_open.any()):
            return 0
        return int(np.clip(EM_ROWS // len(self.sample.exact.row), FEWEST_EM_STEPS, MOST_EM_STEPS))

    def _lay_out(self, weight: float) -> None:
        """Make both samples from what is imputed so far. The copies' weights are multiplied by this one."""
        form = self.form
        claims = self.claims
        closed = form.prepared(claims.settled.ending_at(self.closed_lives))
        self.censored = Sample(form, claims.x, closed, form.prepared(claims.open.bounds))
        self.sample = self.censored
        if self.shares:
            imputed = form.prepared(self._copied.completed(self.latent))
            imputed = imputed._replace(weight=weight * imputed.weight)
            self.sample = Sample(form, claims.x, closed.followed_by(imputed), None)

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
            used=np.array([self._selection.mask("payment", name) for name in claims.files.coverages]),
        )

    def _margin_data(self, coordinate: int) -> tuple[Sample, stages.Scores | None]:
        """Give ``stages.fit_margin`` its sample and, for a coverage, the time's scores."""
        if coordinate == self.time:
            return self.censored.only([coordinate]), None
        return self.sample.only([coordinate]), self._time_scores

    def _climb(self, start: Floats, sample: Sample, time: stages.Scores | None) -> Summit:
        """Run a margin's stage from a start, or from a guess if that is NaN."""
        return call(stages.fit_margin, sample, time, start, np.int64(stages.EVALUATIONS)).summit

    def _try_family(self, coordinate: int, family: str) -> tuple[Candidate, Floats]:
        """Fit a margin with one family. For a coverage, the likelihood is that of its amounts given the times."""
        sample, time = self._margin_data(coordinate)
        form = sample.form._replace(
            families=np.array([FAMILIES.index(family)], np.int32),
            in_shape=None if sample.form.in_shape is None else np.array([family == "gb2"]),
        )
        no_start = np.full_like(self._positions[coordinate], np.nan)
        summit = self._climb(no_start, sample._replace(form=form), time)
        position = np.asarray(summit.position)
        margin, z = np.split(position, [self.margin_size])
        log_prior = form.prior.log_density(margin) - z @ z / form.dependence_sd**2 / 2

        # The likelihood is reported for the values in the book's own units, and not for their logs.
        rows = self.claims.closed
        log_unit = 0.0 if coordinate == self.time else np.log(self.claims.files.money)
        log_value = rows.log_value[coordinate] + log_unit
        baseline = self.form.baseline
        if coordinate == self.time and baseline is not None:
            log_hazard = baseline.log_level[cell_of(baseline.edges, np.exp(log_value))]
            log_value = baseline.log_cumulative(log_value) - log_hazard
        jacobian = np.sum(log_value * rows.present[coordinate] * rows.weight)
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
        columns = int(is_used(np.asarray(self.form.prior.sd[coordinate, :-SHAPES])).sum())
        best, table = severity.choose_family(candidates, columns, count, self.settings.criterion, name, warnings)
        self._positions[coordinate] = positions[families.index(best.family)]
        self._family_tables[coordinate] = table.assign(margin=name.removeprefix("the "))
        # Every sample holds this same form, and so sees the choice.
        self.form.families[coordinate] = FAMILIES.index(best.family)
        if self.form.in_shape is not None:
            self.form.in_shape[coordinate] = best.family == "gb2"

    def _choose_time_family(self) -> None:
        """Choose among the time's parametric families, and then between the best and a piecewise-constant hazard.

        Only that hazard is fitted to intervals, so where closings are known no better there is nothing to compare.
        Where cost grows as a power of the time, a slow tail of times can leave it with no mean, however well it fits
        the many short claims. So with the splines the Weibull is the only other choice.
        """
        wish: str = self.settings.time_family
        if wish == "auto" and self.closing_bounds is not None:
            wish = PIECEWISE
        if wish != PIECEWISE:
            choices = TIMES if self.form.spline is None else ("weibull",)
            self._choose_family(self.time, choices if wish == "auto" else (wish,))
            if wish != "auto" or not self.shares or self._closed_counts[self.time] < FEW_AMOUNTS:
                return

        claims = self.claims
        closed_lives = claims.files.life[~claims.files.is_open]
        prior_sd = np.asarray(self.form.prior.sd[self.time])
        hazard = sample_hazard(self.fitting, claims.files, claims.x[:, claims.row], prior_sd[: len(claims.x)])
        self._count_time_by(hazard.mean.baseline)
        candidate, position = self._try_family(self.time, "weibull")
        size = is_used(prior_sd[:-SHAPES]).sum() + hazard.baseline.effective_parameters(closed_lives)
        count = self._closed_counts[self.time]
        row = {"margin": TIME, "family": PIECEWISE, "amounts": count, "log_likelihood": candidate.log_likelihood}
        row |= severity.criteria(candidate.log_likelihood, size, count) | {"tail_index": np.inf}

        table = self._family_tables.get(self.time)
        criterion = self.settings.criterion
        wins = table is None or bool(row[criterion] < table.loc[table["chosen"], criterion].item())
        others = [] if table is None else [table.assign(chosen=table["chosen"] & (not wins))]
        self._family_tables[self.time] = pd.concat([*others, pd.DataFrame([row | {"chosen": wins}])])
        if wins:
            self.baseline = hazard.baseline
            self._positions[self.time] = position
            self.form.families[self.time] = FAMILIES.index("weibull")
        else:
            self._count_time_by(None)

    def _count_time_by(self, baseline: Baseline | None) -> None:
        """Put the samples' times on another clock, before any imputation."""
        self.form = self.form._replace(baseline=baseline)
        self._lay_out(weight=0.0)

    def _refit(self, coordinate: int) -> bool:
        """Run a margin's stage again, and say whether it converged."""
        summit = self._climb(self._positions[coordinate], *self._margin_data(coordinate))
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
