"""The paid-share model: the share of a coverage's ultimate that an open file has paid.

The share is 0, 1, or in one of 14 bands between, and even within its band. The chances are a multinomial
regression on how far the file is through its life, on the life's length, on the ultimate and on the coverage.
Closed files are right-truncated in their lives; since the life is conditioned on, that does not bias the fit.

The regression is tabulated in cells: bins of the log ultimate (sizes), of the log life (lives), and of the square root
of the age over the life (stages).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy import special

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.ultimates.case_reserves import Cases, fit_cases
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.snapshots import Snapshots, snapshots, variant_signs, weight_of_snapshot
from jaxreserve.records import stored_as

# Bands are cut on sqrt(-log share), at multiples of a grain, so that a share's band is one look-up.
_GRAIN = 0.05
_CUTS = np.array([2, 4, 6, 9, 12, 15, 18, 22, 26, 31, 37, 44, 52])  # in grains
_BAND_OF_GRAIN = 1 + np.searchsorted(_CUTS, np.arange(_CUTS[-1] + 1), "right").astype(np.int32)
_EDGES = np.exp(-((_GRAIN * np.array([0, *_CUTS, np.inf])) ** 2))  # as shares, from 1 down to 0
_WIDTHS = -np.diff(_EDGES)

# The classes of the regression: all is paid, then the bands from the highest down, then nothing is paid.
ALL = 0
NOTHING = len(_WIDTHS) + 1
CLASSES = len(_WIDTHS) + 2
_OFFSET = np.log([0.1, *_WIDTHS, 0.2])[:, None]  # the log odds before any data
_LOG_WIDTHS = np.log([1.0, *_WIDTHS, 1.0])[:, None]  # turns a band's chance into a density, and leaves the two masses

SIZES = 24  # bins of the log ultimate
LIVES = 6  # bins of the log life
STAGES = 16  # bins of sqrt(age / life)
_CELLS = SIZES * LIVES * STAGES  # of one coverage

NEARLY_ALL = 0.9995  # from here on a share counts as 1; so does one above 1, which a later recovery makes
FEWEST_SNAPSHOTS = 30  # files that were seen while open: with fewer, the chances are assumed
PLENTY_OF_SNAPSHOTS = 20_000  # beyond this many, the youngest can be spared

_PRIOR_SD = 2.0  # of a coefficient
_PRIOR_STEP_SD = 0.4  # of the difference between the coefficients of neighbouring bands
_INTERCEPT_SCALE = 3.0  # multiplies both of those for the intercept


def _bin(value: Float[Tensor, "..."], low: Tensor | float, high: Tensor | float, count: int) -> Int[Tensor, "..."]:
    """Find each value's bin, among equal ones from ``low`` to ``high``. Values beyond them go to the outer bins."""
    xp = value.__array_namespace__()
    position = xp.clip((value - low) / (high - low) * count, 0, count - 1)
    return xp.clip(position.astype(np.int32), 0, count - 1)  # again, because a NaN can become any integer


@stored_as("share spans")
class Shares(NamedTuple):
    """A table of the log density of a share or, for 0 and 1, the log of its chance.

    An entry's index is ``cell(...) + place(...)``. Both methods take NumPy or JAX arrays, and broadcast them.

    Attributes:
        table: Flattened from (coverages, sizes, classes, lives, stages). In ``ShareModel.with_variants`` it has a row
            for each variant, and in ``ShareModel.spans`` it is None.
        sizes: The lowest and the highest log ultimate that each coverage's bins span.
        lives: The lowest and the highest log life that the bins span.
        cases: The regression of case reserves, with as many fits as the table has; or None if they are not used.
    """

    table: Float[Tensor, "*variants entries"]
    sizes: Float[Tensor, "2 coverages"]
    lives: Float[Tensor, "2"]
    cases: Cases | None = None

    def variant(self, number: Int[Tensor, ""] | int) -> "Shares":
        """Choose one variant of ``ShareModel.with_variants``."""
        cases = None if self.cases is None else self.cases.fits(number)
        return self._replace(table=self.table[number], cases=cases)

    def cell(
        self, coverage: Int[Tensor, "..."] | int, kind: Int[Tensor, "..."] | int, log_ultimate: Float[Tensor, "..."]
    ) -> Int[Tensor, "..."]:
        """Return the part of an index that depends on the coverage, the class of the share and the ultimate."""
        size = _bin(log_ultimate, self.sizes[0][coverage], self.sizes[1][coverage], SIZES)
        return ((coverage * SIZES + size) * CLASSES + kind) * (LIVES * STAGES)

    def place(self, log_age: Float[Tensor, "..."], log_life: Float[Tensor, "..."]) -> Int[Tensor, "..."]:
        """Return the part of an index that depends on the age and the life, both in log days."""
        xp = log_life.__array_namespace__()
        stage = xp.exp((log_age - log_life) / 2)
        life = _bin(log_life, self.lives[0], self.lives[1], LIVES)
        return life * STAGES + _bin(stage, 0, 1, STAGES)


def band(log_share: Float[Tensor, "..."]) -> Int[Tensor, "..."]:
    """Return the class of each share that lies strictly between 0 and 1, for NumPy or JAX arrays."""
    xp = log_share.__array_namespace__()
    grains = len(_BAND_OF_GRAIN)
    grain = _bin(xp.sqrt(xp.abs(log_share)), 0, _GRAIN * grains, grains)
    return xp.asarray(_BAND_OF_GRAIN)[grain]


def _features(seen: Floats, by_age: bool) -> Floats:
    """Build the regression's matrix, (features, cells), standardised over the snapshots ``seen`` in each cell."""
    coverages = len(seen) // _CELLS
    coverage, size_bin, life_bin, stage_bin = np.indices((coverages, SIZES, LIVES, STAGES), float).reshape(4, -1)

    def standardised(values: Floats, least_variance: float) -> Floats:
        centred = values - np.average(values, weights=seen)
        return centred / np.sqrt(np.average(centred**2, weights=seen) + least_variance)

    size = standardised(size_bin, 1)
    life = standardised(life_bin, 1)
    stage = standardised(stage_bin, 1)

    # Nothing is paid as a life begins, and everything as it ends: the log odds of those have logarithms in them.
    elapsed = ((stage_bin + 0.5) / STAGES) ** 2
    start = standardised(np.log(elapsed), 0.1)
    end = standardised(np.log1p(-elapsed), 0.1)

    # All coefficients have one prior, so dividing a feature holds its effect closer to none.
    rows = [np.ones_like(stage), stage, start, end, size, life]
    rows += [(size**2 - 1) / 3, stage * size / 2, stage * life / 2, size * life / 2]
    if coverages > 1:
        terms: list[Floats | float] = [2.0, stage, size]
        if by_age:
            terms += [2 * start, 2 * life]  # the log age is a sum of these two
        rows += [(coverage == number) * term for number in range(coverages) for term in terms]
    return np.array(rows)


@stored_as("share model")
@dataclass(frozen=True)
class ShareModel:
    """The fitted paid-share model.

    Attributes:
        spans: The bins, without a table.
        seen: The number of snapshots in each cell, or None where the chances are assumed.
        fits: Coefficients, as (fits, classes, features): the best, then refits to reweighted files, which carry the
            model's parameter risk. Where the chances are assumed, there is one fit, and its features are the coverages.
        warnings: Sentences for the user.
        by_age: Whether each coverage has an effect of the age.
        cases: The regression of case reserves, with a fit for each of ``fits``; or None if they are not used.
    """

    spans: Shares
    seen: Floats | None
    fits: Floats
    warnings: list[str]
    by_age: bool = False
    cases: Cases | None = None

    @cached_property
    def _tables(self) -> Float[np.ndarray, "fits entries"]:
        """A table for each fit, in 32 bits."""
        coverages = self.spans.sizes.shape[1]
        if self.seen is None:
            features = np.repeat(np.eye(coverages), _CELLS, axis=1)
        else:
            features = _features(self.seen, self.by_age)

        def table(coefficients: Floats) -> Float[np.ndarray, "entries"]:
            log_density = special.log_softmax(coefficients @ features + _OFFSET, axis=0) - _LOG_WIDTHS
            by_size = log_density.reshape(CLASSES, coverages * SIZES, -1).swapaxes(0, 1)
            return by_size.astype(np.float32).ravel()

        return np.array([table(coefficients) for coefficients in self.fits])

    def notes(self, files: Files, case_reserves: bool) -> list[str]:
        """Give the ``warnings``, and say so if ``case_reserves`` were wanted, and the files' are of no use."""
        has_reserves = (files.book.case_reserve[files.claim[files.is_open]] > 0).any()
        if not (case_reserves and has_reserves) or self.cases is not None:
            return self.warnings
        return [*self.warnings, "Case reserves are not used, because too few closed claims were seen with one."]

    @property
    def best(self) -> Shares:
        """The table at the estimate, which is held fixed while the rest of a model is fitted."""
        return self.spans._replace(table=self._tables, cases=self.cases).variant(0)

    @property
    def variants(self) -> Float[np.ndarray, "variants entries"]:
        """The tables that simulation cycles through: the refits' or, where there are none, the only one."""
        return self._tables[1:] if len(self.fits) > 1 else self._tables

    @property
    def with_variants(self) -> Shares:
        """The bins with every variant's table. Choose a ``variant`` before looking anything up."""
        cases = None if self.cases is None else self.cases.fits(slice(1, None))
        return self.spans._replace(table=self.variants, cases=cases)


def variant_of_draws(model: ShareModel | None, numbers: NDArray[np.intp], out_of: int) -> NDArray[np.intp]:
    """Give each variant an equal run of the draws, and return the variant of those with these numbers."""
    variants = 1 if model is None else len(model.variants)
    return numbers * variants // out_of


def _prior_precision(features: int) -> Floats:
    """Shrink each coefficient towards zero, and towards those of the neighbouring bands."""
    bands = np.eye(CLASSES)[ALL + 1 : NOTHING]
    steps = np.diff(bands, axis=0)
    between_classes = steps.T @ steps / _PRIOR_STEP_SD**2 + np.eye(CLASSES) / _PRIOR_SD**2
    scale = np.append(_INTERCEPT_SCALE, np.ones(features - 1))
    return np.kron(between_classes, np.diag(scale**-2.0))


def _assumed(files: Files, spans: Shares) -> ShareModel:
    """Assume even shares, and as many zeros as it takes to explain how few open files have paid."""
    has_paid = files.paid > 0

    def share_paying(among: Bools) -> Floats:
        """By coverage, and never quite 0 or 1."""
        return (has_paid[:, among].sum(axis=1) + 0.5) / (among.sum() + 1)

    nothing_yet = np.clip(1 - share_paying(files.is_open) / share_paying(~files.is_open), 0.05, 0.95)
    chances = np.outer([1e-6, *_WIDTHS, 0.0], 1 - nothing_yet)
    chances[NOTHING] = nothing_yet

    warnings = []
    if files.is_open.any():
        why = "a claim list has no payment dates"
        if files.has_histories:
            why = "too few closed claims were seen while open"
        warnings.append(
            f"The share that open claims have paid cannot be learned, because {why}. It is assumed to be anything from "
            "0 to 100% alike where something is paid. The chance that a coverage will pay though it has not yet is set "
            "from how much less often open claims have paid than closed ones."
        )
    coefficients = np.log(chances) - _OFFSET
    return ShareModel(spans=spans, seen=None, fits=coefficients[None], warnings=warnings)


def _spans(files: Files, seen: Snapshots) -> Shares:
    """Span the middle 99% of the snapshots' log ultimates and log lives, and a little more."""

    def span(values: Floats) -> Floats:
        logs = np.log(values if len(values) else [1.0])
        return np.quantile(logs, [0.005, 0.995]) + np.array([-0.1, 0.1])

    sizes = [span(ultimates[ultimates > 0]) for ultimates in files.paid[:, seen.file]]
    lives = span(files.life[seen.file])
    return Shares(table=None, sizes=np.array(sizes).T, lives=lives)  # type: ignore[arg-type]  # stored without a table


def _like_open_files(files: Files, seen: Snapshots) -> Snapshots:
    """Drop snapshots far younger than any open file, which would only bend the fit where it is not used."""
    if len(seen.age) <= PLENTY_OF_SNAPSHOTS or not files.is_open.any():
        return seen
    half_youngest_open = files.life[files.is_open].min() / 2
    leaves_plenty = np.sort(seen.age)[-PLENTY_OF_SNAPSHOTS]
    keep = seen.age >= min(half_youngest_open, leaves_plenty)
    return Snapshots._make(values[..., keep] for values in seen)


class _Observations(NamedTuple):
    """A row for each snapshot and each coverage that paid in the end."""

    file: Ints
    coverage: Ints
    kind: Ints  # the class of the share paid
    cell: Ints  # flattened from (coverages, sizes, lives, stages)


def _observations(files: Files, seen: Snapshots, spans: Shares, threshold: float) -> _Observations:
    """Classify the shares that the snapshots show, and place them in cells."""
    ultimates = files.paid[:, seen.file]
    coverage, snapshot = np.nonzero(ultimates > threshold)
    file = seen.file[snapshot]
    paid = seen.paid[coverage, snapshot]
    ultimate = ultimates[coverage, snapshot]

    share = np.clip(paid / ultimate, 1e-300, 1)
    kind_if_paid = np.where(share >= NEARLY_ALL, ALL, band(np.log(share)))
    kind = np.where(paid <= threshold, NOTHING, kind_if_paid)
    by_size = spans.cell(coverage, 0, np.log(ultimate)) // CLASSES  # a cell's number has no axis of classes
    by_time = spans.place(np.log(seen.age[snapshot]), np.log(files.life[file]))
    return _Observations(file=file, coverage=coverage, kind=kind, cell=np.asarray(by_size + by_time))


def _fits(files: Files, observed: _Observations, features: Floats) -> Floats:
    """Find the best coefficients and the variants', as (fits, classes, features)."""
    used, column = np.unique(observed.cell, return_inverse=True)
    features = features[:, used]

    def counts(weights: Floats) -> Floats:
        """Total the weights, as (classes, cells used)."""
        totals = np.bincount(observed.kind * len(used) + column, weights, CLASSES * len(used))
        return totals.reshape(CLASSES, -1).astype(float)

    histories = len(np.unique(observed.file * len(files.coverages) + observed.coverage))
    weights = np.full(len(observed.file), weight_of_snapshot(histories, len(observed.file)))
    best, curvature = categorical.newton(features, counts(weights), _prior_precision(len(features)), _OFFSET)

    # One Newton step towards a fit with each file's weight moved up or down by itself, and one the other way.
    chances = categorical.chances(best, features, _OFFSET)
    signs = variant_signs(len(files))
    gradients = [categorical.gradient(features, counts(weights * sign[observed.file]), chances) for sign in signs]
    steps = np.linalg.solve(curvature, np.array(gradients).T).T
    fits = [best]
    for step in steps.reshape(-1, *best.shape):
        fits += [best + step, best - step]
    return np.array(fits)


def fit_shares(files: Files, threshold: float = 0.0, by_age: bool = False, case_reserves: bool = False) -> ShareModel:
    """Fit the paid-share model to closed files, as they stood on earlier dates.

    Args:
        files: The book's files.
        threshold: Amounts up to this, in the files' unit of money, count as nothing.
        by_age: Let a coverage pay early however long the life is.
        case_reserves: Whether to fit the regression of case reserves too, where the book has enough of them.

    Returns:
        The model. Where too few files were seen while open, its chances are assumed, and it has a warning.
    """
    seen = _like_open_files(files, snapshots(files))
    spans = _spans(files, seen)
    observed = _observations(files, seen, spans, threshold)
    if len(np.unique(observed.file)) < FEWEST_SNAPSHOTS:
        return _assumed(files, spans)
    by_cell = np.bincount(observed.cell, minlength=len(files.coverages) * _CELLS).astype(float)
    fits = _fits(files, observed, _features(by_cell, by_age))
    cases = fit_cases(files, seen) if case_reserves else None
    return ShareModel(spans=spans, seen=by_cell, fits=fits, warnings=[], by_age=by_age, cases=cases)
