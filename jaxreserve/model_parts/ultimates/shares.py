"""The paid-share model: the share of a coverage's ultimate that an open file has paid.

The share is 0, 1, or in one of 14 bands between, and even within its band. The chances are a multinomial
regression on how far the file is through its life, on the life's length, on the ultimate and on the coverage.
Closed files are right-truncated in their lives; since the life is conditioned on, that does not bias the fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.snapshots import Snapshots, snapshots
from jaxreserve.records import stored_as
from jaxreserve.seeds import Fixed

_GRAIN = 0.05  # bands are cut on sqrt(-log share), at multiples of this
_CUTS = np.array([2, 4, 6, 9, 12, 15, 18, 22, 26, 31, 37, 44, 52])
_BAND = 1 + np.searchsorted(_CUTS, np.arange(_CUTS[-1] + 1), "right").astype(np.int32)
_WIDTHS = -np.diff(np.exp(-((_GRAIN * np.array([0, *_CUTS, np.inf])) ** 2)))
ALL, NOTHING, CLASSES = 0, len(_WIDTHS) + 1, len(_WIDTHS) + 2
SIZES, LIVES, STAGES = 24, 6, 16
NEARLY_ALL = 0.9995  # from here on a share counts as 1; so does one above 1, which a later recovery makes
FEWEST_SNAPSHOTS, PLENTY_OF_SNAPSHOTS, VARIANTS = 30, 20_000, 16


def _bin(value: Any, low: Any, high: Any, count: int) -> Any:
    xp = value.__array_namespace__()
    return xp.clip(xp.clip((value - low) / (high - low) * count, 0, count - 1).astype(np.int32), 0, count - 1)


@stored_as("share spans")
class Shares(NamedTuple):
    """The log density of a share, or the log of its mass. Methods take NumPy or JAX arrays."""

    table: Any  # flat: (coverages, sizes, classes, lives, stages)
    sizes: Any  # (2, coverages): the log ultimates that the bins span
    lives: Any  # (2,): likewise

    def cell(self, coverage: Any, kind: Any, log_ultimate: Any) -> Any:
        size = _bin(log_ultimate, self.sizes[0][coverage], self.sizes[1][coverage], SIZES)
        return ((coverage * SIZES + size) * CLASSES + kind) * (LIVES * STAGES)

    def place(self, log_age: Any, log_life: Any) -> Any:
        """To be added to a cell."""
        stage = log_life.__array_namespace__().exp((log_age - log_life) / 2)
        return _bin(log_life, self.lives[0], self.lives[1], LIVES) * STAGES + _bin(stage, 0, 1, STAGES)


def band(log_share: Any) -> Any:
    xp = log_share.__array_namespace__()
    return xp.asarray(_BAND)[_bin(xp.sqrt(xp.abs(log_share)), 0, _GRAIN * len(_BAND), len(_BAND))]


_OFFSET = np.log([0.1, *_WIDTHS, 0.2])[:, None]  # the chances before any data


def _features(seen: Floats, by_age: bool) -> Floats:
    """(features, cells), scaled by the number of snapshots in each cell."""
    coverages = len(seen) // (SIZES * LIVES * STAGES)
    coverage, size, life, stage = np.indices((coverages, SIZES, LIVES, STAGES), float).reshape(4, -1)

    def scaled(values: Floats, floor: float) -> Floats:
        centred = values - np.average(values, weights=seen)
        return centred / np.sqrt(np.average(centred**2, weights=seen) + floor)

    # Nothing is paid as a life begins, and everything as it ends: the log odds of those have logarithms in them.
    part = ((stage + 0.5) / STAGES) ** 2
    size, life, stage, start, end = (
        *(scaled(own, 1) for own in (size, life, stage)),
        scaled(np.log(part), 0.1),
        scaled(np.log1p(-part), 0.1),
    )
    rows = [
        stage**0,
        stage,
        start,
        end,
        size,
        life,
        (size**2 - 1) / 3,
        stage * size / 2,
        stage * life / 2,
        size * life / 2,
    ]
    if coverages > 1:
        terms = (2.0, stage, size, *[2 * start, 2 * life] * by_age)  # the log age is a sum of the last two
        rows += [(coverage == own) * term for own in range(coverages) for term in terms]
    return np.array(rows)


@stored_as("share model")
@dataclass(frozen=True)
class ShareModel:
    spans: Shares  # without its table
    seen: Floats | None  # snapshots by cell; None where the chances are assumed
    # (fits, classes, features): the best, then refits to reweighted files, which carry the model's own parameter
    # risk. Where the chances are assumed, the features are the coverages.
    fits: Floats
    warnings: list[str]
    by_age: bool = False

    @cached_property
    def _tables(self) -> Any:
        count = self.spans.sizes.shape[1]
        x = (
            np.repeat(np.eye(count), SIZES * LIVES * STAGES, axis=1)
            if self.seen is None
            else _features(self.seen, self.by_age)
        )
        densities = (
            special.log_softmax(own @ x + _OFFSET, axis=0) - np.log([1.0, *_WIDTHS, 1.0])[:, None] for own in self.fits
        )
        return np.array(
            [own.reshape(CLASSES, count * SIZES, -1).swapaxes(0, 1).astype(np.float32).ravel() for own in densities]
        )

    @property
    def best(self) -> Shares:
        return self.spans._replace(table=self._tables[0])

    @property
    def variants(self) -> Any:
        return self._tables[1:] if len(self.fits) > 1 else self._tables

    @property
    def with_variants(self) -> Shares:
        return self.spans._replace(table=self.variants)


def variant_of_draws(model: ShareModel | None, numbers: Any, out_of: int) -> Any:
    """Each variant serves an equal run of the draws."""
    return numbers * (len(model.variants) if model else 1) // out_of


def _prior_precision(features: int) -> Floats:
    """Neighbouring bands have like coefficients."""
    steps = np.diff(np.eye(CLASSES)[1:-1], axis=0)
    scale = np.append(3.0, np.ones(features - 1))
    return np.kron(steps.T @ steps / 0.4**2 + np.eye(CLASSES) / 2.0**2, np.diag(scale**-2.0))


def _assumed(files: Files, bins: Shares) -> ShareModel:
    """Without histories: even shares, and as many zeros as it takes to explain how few open files have paid."""
    paying = files.paid > 0
    started = (paying[:, files.is_open].sum(axis=1) + 0.5) / (files.is_open.sum() + 1)
    in_the_end = (paying[:, ~files.is_open].sum(axis=1) + 0.5) / ((~files.is_open).sum() + 1)
    nothing = np.clip(1 - started / in_the_end, 0.05, 0.95)
    chances = np.outer([1e-6, *_WIDTHS, 0.0], 1 - nothing)
    chances[NOTHING] = nothing
    why = "too few closed claims were seen while open" if files.has_histories else "a claim list has no payment dates"
    warning = (
        f"The share that open claims have paid cannot be learned, because {why}. It is assumed to be anything from 0 "
        "to 100% alike where something is paid. The chance that a coverage will pay though it has not yet is set "
        "from how much less often open claims have paid than closed ones."
    )
    return ShareModel(bins, None, (np.log(chances) - _OFFSET)[None], [warning] * bool(files.is_open.any()))


def _spans(files: Files, seen: Snapshots) -> Shares:
    def span(values: Floats) -> Floats:
        return np.quantile(np.log(values if len(values) else [1.0]), [0.005, 0.995]) + np.array([-0.1, 0.1])

    sizes = [span(own[own > 0]) for own in files.paid[:, seen.file]]
    return Shares(None, np.array(sizes).T, span(files.life[seen.file]))


def _like_open_files(files: Files, seen: Snapshots) -> Snapshots:
    """Those far younger than any open file would only bend the fit where it is not used."""
    if len(seen.age) <= PLENTY_OF_SNAPSHOTS or not files.is_open.any():
        return seen
    youngest = min(files.life[files.is_open].min() / 2, np.sort(seen.age)[-PLENTY_OF_SNAPSHOTS])
    return Snapshots._make(own[..., seen.age >= youngest] for own in seen)


def fit_shares(files: Files, threshold: float = 0.0, by_age: bool = False) -> ShareModel:
    """Amounts up to ``threshold`` count as nothing. With ``by_age``, a coverage can pay early however long the life."""
    seen, count = _like_open_files(files, snapshots(files)), len(files.coverages)
    bins, ultimate = _spans(files, seen), files.paid[:, seen.file]
    coverage, row = np.nonzero(ultimate > threshold)
    if len(np.unique(seen.file[row])) < FEWEST_SNAPSHOTS:
        return _assumed(files, bins)
    paid, ultimate, file = seen.paid[coverage, row], ultimate[coverage, row], seen.file[row]
    share = np.clip(paid / ultimate, 1e-300, 1)
    kind = np.where(paid <= threshold, NOTHING, np.where(share >= NEARLY_ALL, ALL, band(np.log(share))))
    cell = bins.cell(coverage, 0, np.log(ultimate)) // CLASSES + bins.place(*np.log([seen.age[row], files.life[file]]))

    by_cell = np.bincount(cell, minlength=count * SIZES * LIVES * STAGES).astype(float)
    x = _features(by_cell, by_age)
    used, cell = np.unique(cell, return_inverse=True)

    def counts(weights: Floats) -> Any:
        return np.bincount(kind * len(used) + cell, weights, CLASSES * len(used)).reshape(CLASSES, -1)

    # A file's snapshots are far from independent, and against the prior they count for less than their number.
    weights = np.full(len(file), min(1.0, 2 * len(np.unique(file * count + coverage)) / len(file)))
    coefficients, bend = categorical.newton(x[:, used], counts(weights), _prior_precision(len(x)), _OFFSET)
    chance, rng = categorical.chances(coefficients, x[:, used], _OFFSET), Fixed.SHARE_VARIANTS.generator()
    # One Newton step towards a fit with each file's weight moved up or down by itself, and one the other way.
    signs = rng.choice([-1.0, 1.0], (VARIANTS // 2, len(files)))
    pulls = np.array([categorical.gradient(x[:, used], counts(weights * own[file]), chance) for own in signs])
    shifts = np.linalg.solve(bend, pulls.T).T.reshape(-1, *coefficients.shape)
    fits = [coefficients, *(coefficients + sign * shift for shift in shifts for sign in (1, -1))]
    return ShareModel(bins, by_cell, np.array(fits), [], by_age)
