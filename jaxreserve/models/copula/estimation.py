"""Runs the stages on a book: chooses the families, brings in open claims, and refines the result."""

import itertools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import random
from jaxtyping import Array

from jaxreserve.arrays import Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.estimates import normal_draws
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS, Candidate, Prior
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.shares import ShareModel, Shares, fit_shares
from jaxreserve.models.copula import hurdle, stages
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters, Rows, Sample, flatten, log_posterior
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.copula.settings import AMOUNTS, TIMES, CopulaSettings
from jaxreserve.models.copula.standard_errors import Stage, covariance_root, involved, stacked, unstacked
from jaxreserve.records import stored_as
from jaxreserve.seeds import Stream
from samplers.distributions.families import FAMILIES, SHAPES
from samplers.distributions.tables import take
from samplers.optimize import Laplace, find_mode, inverse_root
from samplers.programs import call, cores, in_threads

COPIED_ROWS, FEWEST_COPIES, MOST_COPIES = 16_000, 3, 16
# EM starts from the closed claims' fit, which given the time is consistent. In a large book it has little way to go.
EM_ROWS, EM_STEPS, MOST_EM_STEPS = 400_000, 3, 20
SMALLEST_EIGENVALUE = 0.01
_NUDGE = 1e-3


@stored_as("copula fit")
@dataclass(frozen=True)
class Fitted:
    """All that a prediction needs. ``paying`` are the hurdle's coefficients, and draws lead with their number."""

    form: Form
    hurdle: Hurdle
    shares: ShareModel | None
    best: tuple[Parameters, Floats]
    draws: tuple[Parameters, Floats]


def repaired(partial: Floats) -> Floats:
    """Matrices with any eigenvalue that is too small raised, and the diagonal restored."""
    values, vectors = np.linalg.eigh(partial)
    raised = vectors * np.maximum(values, SMALLEST_EIGENVALUE)[..., None, :] @ np.swapaxes(vectors, -1, -2)
    sd = np.sqrt(np.diagonal(raised, axis1=-2, axis2=-1))
    return np.where(
        values[..., :1, None] < SMALLEST_EIGENVALUE / 10, raised / sd[..., :, None] / sd[..., None, :], partial
    )


def _imputed(
    seed: Array,
    form: Form,
    own: Hurdle,
    at: Any,
    x: Array,
    claims: OpenClaims,
    latent: Latent,
    shares: Shares,
    rounds: Array,
) -> Latent:
    joint = Joint.of(form, own, at, take(x, claims.row), claims.triggered)
    return joint.redraw(random.wrap_key_data(seed, impl="threefry2x32"), claims, latent, shares, rounds)


def joined(first: Rows, second: Rows) -> Rows:
    xp = second.log_value.__array_namespace__()
    return Rows._make(xp.concat(pair, axis=-1) for pair in zip(first, second, strict=True))


class Estimation:
    def __init__(self, claims: Claims, settings: CopulaSettings, fitting: Fitting) -> None:
        self.claims, self.settings, self.fitting, files = claims, settings, fitting, claims.files
        self.count, self.size, self.names = (
            len(files.coverages),
            len(claims.x),
            (*files.coverages, "the settlement time"),
        )
        self.shares = fit_shares(files) if settings.open_claims == "paid-share" else None
        fitting.warnings += self.shares.warnings if self.shares else []
        closed, sd = claims.closed, settings.coefficient_sd
        self.counts = (closed.present * closed.weight).sum(axis=1).astype(int)
        typical = [float(np.log(own[own > 0]).mean()) if own.any() else 0.0 for own in (*files.paid, files.life)]
        shown = self.counts + np.append(claims.open.owed.has_paid.sum(axis=1), 0)
        priors = [severity.severity_prior(self.size, count, sd, own) for count, own in zip(shown, typical, strict=True)]
        self.form = Form(
            np.zeros(self.count + 1, np.int32),
            np.zeros(self.count + 1, bool) if settings.gb2_covariates == "shape" else None,
            Prior(*map(np.array, zip(*priors, strict=True))),
            np.float64(sd),
            np.array([settings.time_dependence, settings.coverage_dependence], float),
        )
        # The stages under the paid-share model take imputed copies of the open claims for exact rows.
        self.copies = int(np.clip(COPIED_ROWS // len(claims.open.row), FEWEST_COPIES, MOST_COPIES))
        self.copied = jax.tree.map(
            lambda own: np.tile(own, self.copies), claims.open._replace(weight=claims.open.weight / self.copies)
        )
        self.latent, self.rng = Latent.guess(self.copied.owed), fitting.seeds.generator(Stream.IMPUTATION)
        self.censored = Sample(self.form, claims.x, closed, claims.open.bounds)
        self.sample = self._completed(0.0) if self.shares else self.censored
        self.positions: list[Floats] = [
            np.full(self.size + SHAPES + (k < self.count), np.nan) for k in range(self.count + 1)
        ]
        self.time: stages.Scores | None = None
        self.partial, self.tables = np.eye(self.count), dict[int, pd.DataFrame]()

    def _completed(self, weight: float) -> Sample:
        imputed = self.copied.completed(self.latent)
        return Sample(
            self.form, self.claims.x, joined(self.claims.closed, imputed._replace(weight=weight * imputed.weight)), None
        )

    @property
    def parameters(self) -> Parameters:
        margins = np.array([own[: self.size + SHAPES] for own in self.positions])
        return Parameters(
            margins, self.form.switches[0] * np.array([own[-1] for own in self.positions[:-1]]), self.partial
        )

    def _data(self, k: int, family: str | None = None) -> tuple[Sample, stages.Scores | None]:
        sample = (self.censored if k == self.count else self.sample).only([k])
        if family is not None:
            in_shape = None if sample.form.in_shape is None else np.array([family == "gb2"])
            sample = sample._replace(
                form=sample.form._replace(families=np.array([FAMILIES.index(family)], np.int32), in_shape=in_shape)
            )
        return sample, None if k == self.count else self.time

    def _choose(self, k: int, choices: tuple[str, ...]) -> None:
        """For a coverage, the likelihood is that of its amounts given the settlement times."""
        candidates, rows = [], self.claims.closed
        if self.counts[k] < FEW_AMOUNTS:
            choices = ("log-normal",)
            self.fitting.warnings.append(
                f"Only {self.counts[k]} closed claims show {self.names[k]}, so it gets a log-normal with little effect "
                "of covariates."
            )
        log_unit = np.log(self.claims.files.money) * (k < self.count)
        jacobian = np.sum((rows.log_value[k] + log_unit) * rows.present[k] * rows.weight)
        for family in choices:
            data = self._data(k, family)
            top = call(stages.fit_margin, *data, self.positions[k], np.int64(stages.EVALUATIONS))[0]
            margin, z = np.split(top.position, [self.size + SHAPES])
            log_prior = data[0].form.prior.log_density(margin) - z @ z / self.form.dependence_sd**2 / 2
            candidates.append((Candidate(family, margin, float(top.log_density - log_prior - jacobian)), top.position))
        criterion, name = self.settings.criterion, self.names[k]
        found = [own for own, _ in candidates]
        # A time needs no mean, since it only dates the payments.
        best, table = severity.choose_family(
            found, self.size, self.counts[k], criterion, name, self.fitting.warnings, k < self.count
        )
        self.positions[k], self.tables[k] = (
            candidates[choices.index(best.family)][1],
            table.assign(margin=name.removeprefix("the ")),
        )
        self.form.families[k] = FAMILIES.index(best.family)
        if self.form.in_shape is not None:
            self.form.in_shape[k] = best.family == "gb2"

    def _refit(self, k: int) -> bool:
        top = call(stages.fit_margin, *self._data(k), self.positions[k], np.int64(stages.EVALUATIONS))[0]
        self.positions[k] = top.position
        return bool(np.abs(top.slope).max() < 0.2)

    def _curvature(self, k: int) -> Floats:
        with jax.enable_x64():
            data, position = jax.device_put(self._data(k)), self.positions[k]
        top, axes = call(stages.fit_margin, *data, position, np.int64(0))
        slopes = [call(stages.fit_margin, *data, position + _NUDGE * axis, np.int64(0))[0].slope for axis in axes.T]
        root = np.linalg.inv(axes @ inverse_root((top.slope - np.array(slopes)) / _NUDGE))
        return root.T @ root

    def _scores(self, k: int) -> stages.Scores:
        return call(stages.scores, self.positions[k][: self.size + SHAPES], self.sample.only([k]))

    def _each_coverage(self, task: Any) -> list[Any]:
        return list(in_threads(task, range(self.count), cores()))

    def _pairs(self) -> bool:
        """Stage 3. Returns whether its estimates had to be repaired."""
        if not self.settings.coverage_dependence or self.count == 1:
            return False
        every, partial = [*self._each_coverage(self._scores), self.time], np.eye(self.count)
        for j, k in itertools.combinations(range(self.count), 2):
            own = jax.tree.map(lambda *parts: np.stack(parts), every[j], every[k], every[-1])
            top = call(stages.fit_pair, self.sample.only([j, k, self.count]), own, self.parameters.with_time[[j, k]])
            partial[j, k] = partial[k, j] = np.tanh(top.position[0])
        self.partial = repaired(partial)
        return not np.array_equal(self.partial, partial)

    def outcomes(self) -> hurdle.Outcomes:
        """Given the time, closed claims show the hurdle unbiased. The paper's rule adds open ones that have paid."""
        claims, settings = self.claims, self.settings
        rows, open_counts = joined(claims.closed, claims.open.bounds), claims.open.owed.has_paid & (self.shares is None)
        counted = np.hstack([claims.settled.triggered, open_counts])
        timed = self.shares is not None and settings.time_dependence
        return hurdle.pose(
            claims.x, rows.row, rows.log_value[-1], counted, rows.present[:-1], timed, settings.coefficient_sd
        )

    def impute(self, own: Hurdle, paying: Floats, rounds: int) -> None:
        seed, shares = self.rng.integers(2**32, size=2, dtype=np.uint32), self.shares and self.shares.best
        arguments = (self.form, own, (self.parameters, paying), self.claims.x, self.copied, self.latent, shares)
        self.latent = call(_imputed, seed, *arguments, np.int32(rounds))

    def run_stages(self, own: Hurdle, paying: Floats) -> None:
        wish = self.settings.time_family
        self._choose(self.count, TIMES if wish == "auto" else (wish,))
        self.time = self._scores(self.count)
        choices = severity.wanted_families(self.settings.family, self.claims.files.coverages, AMOUNTS, "copula.family")
        self._each_coverage(lambda k: self._choose(k, choices[k]))
        was_repaired = self._pairs()
        steps = int(np.clip(EM_ROWS // len(self.sample.exact.row), EM_STEPS, MOST_EM_STEPS))
        for step in range(steps if self.shares and self.claims.files.is_open.any() else 0):
            self.impute(own, paying, 15 if step == 0 else 5)
            self.sample = self._completed(1.0)
            self.time = self._scores(self.count)
            self._each_coverage(self._refit)
            was_repaired = self._pairs()
        for name, level in zip(self.names, [*self._each_coverage(self._refit), self._refit(self.count)], strict=True):
            self.fitting.maximised(name, level)
        if was_repaired and self.settings.last_stage == "pairwise":
            self.fitting.warnings.append(
                "The pairwise correlations do not form a valid matrix, and were moved to a nearby one that is. "
                'Set copula.last_stage = "full" to estimate them together.'
            )

    def _blocks(self) -> list[Any]:
        """The parameters of each stage."""
        width, start = self.size + SHAPES, (self.count + 1) * (self.size + SHAPES)
        margins = [
            np.append(k * width + np.arange(width), [start + k][: k < self.count])
            for k in (self.count, *range(self.count))
        ]
        return [own.astype(np.intp) for own in (*margins, np.arange(start + self.count, len(stacked(self.parameters))))]

    def root(self, full_last: bool, jointly: bool) -> Floats:
        """Of the covariance."""
        (time, *margins, pairs), everything, parameters = self._blocks(), tuple(range(self.count + 1)), self.parameters
        if jointly:
            found = [Stage(everything, involved(parameters, everything), self.sample, None)]
        else:
            curvatures = self._each_coverage(self._curvature)
            found = [Stage((self.count,), time, self.censored, self._curvature(self.count))]
            found += [Stage((k, self.count), own, self.sample, curvatures[k]) for k, own in enumerate(margins)]
            couples = zip(itertools.combinations(range(self.count), 2), pairs[:, None], strict=True)
            last = (
                [Stage(everything, pairs, self.sample, None)]
                if full_last
                else [Stage((*two, self.count), own, self.sample, None) for two, own in couples]
            )
            found += last if len(pairs) and self.settings.coverage_dependence else []
        off = np.concatenate(
            [
                [own[-1] for own in margins] * (not self.settings.time_dependence),
                pairs[: len(pairs) * (not self.settings.coverage_dependence)],
            ]
        )
        return covariance_root(
            parameters, found, len(self.claims.closed.row), len(self.claims.open.row), off.astype(np.intp)
        )

    def _maximise(self, axes: Floats) -> None:
        found = find_mode(log_posterior, flatten(self.parameters), self.sample, scale=axes, tolerance=0.03, rounds=0)
        own = call(Form.parameters, self.form, found.mode)
        self.positions = [np.append(margin, own.with_time[k : k + 1]) for k, margin in enumerate(own.margins)]
        self.partial = own.partial

    def refine(self, own: Hurdle, paying: Floats) -> Floats:
        """On the full likelihood, as far as the settings ask. Returns a root of the covariance."""
        settings, blocks, root = self.settings, self._blocks(), self.root(False, False)
        precision, passes = np.linalg.pinv(root @ root.T), [blocks] * settings.iterations
        if settings.last_stage == "full":
            passes.insert(0, blocks[-1:])
        if settings.method == "full":
            passes += [[np.concatenate(blocks)]] * (EM_STEPS if self.shares else 1)
        for number, blocks in enumerate(passes):
            if self.shares and number:
                self.impute(own, paying, 5)
                self.sample = self._completed(1.0)
            for block in filter(len, blocks):
                axes = np.zeros(precision.shape)  # square, so that every block shares one program
                axes[np.ix_(block, block)] = inverse_root(precision[np.ix_(block, block)] + 1e-2 * np.eye(len(block)))
                self._maximise(axes)
        return self.root(True, settings.method == "full" or settings.iterations > 0) if passes else root

    def normal_fit(self, own: Hurdle, paying: Laplace, root: Floats) -> Fitted:
        best, rng, shape = self.parameters, self.fitting.seeds.generator(Stream.PARAMETERS), own.prior.sd.shape
        draws = unstacked(normal_draws(Laplace(stacked(best), root, 0.0, True), rng).draws, best)
        hurdles = normal_draws(paying, rng).draws.reshape(-1, *shape)
        return Fitted(
            self.form,
            own,
            self.shares,
            (best, paying.mode.reshape(shape)),
            (draws._replace(partial=repaired(draws.partial)), hurdles),
        )

    @property
    def family_table(self) -> pd.DataFrame:
        return pd.concat([self.tables[k] for k in sorted(self.tables)]).set_index("margin").reset_index()
