"""Predictive distributions by claim and coverage: of what open claims will pay, or of new claims' whole cost."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats, Ints
from jaxreserve.fitting.request import Request
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.sequences import Chain, Drawn, Sequences
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.reserve.statistics import as_row
from jaxreserve.seeds import Seeds

KEPT_CELLS = 40_000_000  # draws times claims times coverages: beyond about this many, only a subsample is kept
FEWEST_KEPT = 200  # draws that the subsample aims at, however large the book
SETTLEMENT = "days to settlement"
_LEVELS = {"q005": 0.005, "q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "q995": 0.995}
_LARGEST_AMOUNT = 1e30  # in the files' unit: stands in for an infinite draw, which could not be scaled to a limit


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The predictive distribution of some claims' costs, by claim and coverage, in the book's money.

    From ``predict_open`` it is of what open claims have still to pay, and from ``predict`` of new claims' whole cost.
    Where inflation is estimated, amounts are at the prices of the date of the fit, and only a reserve adds what is to
    come. No claim passes its limit, or the cap that ``largest_multiple`` sets.

    Attributes:
        draws: All the claims together, with a row for each draw, and a column for each coverage and for the ``total``.
        claims: A row for each ``claim_id`` and ``coverage``, for the claim's ``total`` and, where the model gives them,
            for its ``days to settlement``. The columns are the ``mean``, the ``chance_of_nothing``, the median ``q50``,
            and the ends of the 50%, 80% and 99% intervals: ``q25`` and ``q75``, ``q10`` and ``q90``, ``q005`` and
            ``q995``. For a large book, all but the mean come from a subsample of the draws.
        warnings: Reasons not to trust the prediction, as sentences.
    """

    draws: pd.DataFrame
    claims: pd.DataFrame
    warnings: list[str]
    _kept: Float[np.ndarray, "draws rows claims"]  # in 32 bits; the rows are those of one claim in `claims`

    def summary(self) -> pd.DataFrame:
        """Summarise the cost of all the claims together.

        Returns:
            A row for each coverage and for the total, with the mean, the spread and the quantiles of its draws.
        """
        rows = [as_row(column.to_numpy()) for _, column in self.draws.items()]
        return pd.DataFrame(rows, self.draws.columns.rename("coverage"))

    def claim_draws(self, claim_id: Hashable) -> pd.DataFrame:
        """Return one claim's joint draws. For a large book they are a subsample.

        Args:
            claim_id: The claim, as the column ``claim_id`` of ``claims`` has it.

        Returns:
            A row for each draw, and a column for each of the claim's rows in ``claims``.

        Raises:
            KeyError: The prediction has no such claim.
        """
        rows_per_claim = self._kept.shape[1]
        ids = self.claims["claim_id"].to_numpy()[::rows_per_claim]
        matches = np.flatnonzero(ids == claim_id)
        if not len(matches):
            raise KeyError(claim_id)
        names = self.claims["coverage"].to_numpy()[:rows_per_claim]
        return pd.DataFrame(self._kept[:, :, matches[0]].astype(float), columns=names)

    def __repr__(self) -> str:
        return self.summary().round(2).to_string()


def most_payable(files: Files, settings: UltimateSettings) -> float:
    """Return the most that the settings let any claim pay in all, in the book's money."""
    return min(settings.limit or np.inf, settings.largest_multiple * files.book.paid.max())


def nothing_more(numbers: Ints) -> tuple[None, None]:
    """Serve as the ``extras`` of sequences that need no further arrays and no note."""
    return None, None


class _Tally(NamedTuple):
    """What is kept of the draws. A claim's rows are its coverages, its total, and any days to settlement."""

    totals: Float[np.ndarray, "draws coverages+1"]  # over the claims
    sums: Float[np.ndarray, "rows claims"]  # over the draws
    kept: Float[np.ndarray, "kept rows claims"]


def _by_claim(files: Files, by_file: Floats, first_files: Ints, room: Floats) -> Floats:
    """Turn a chunk's output into (draws, rows, claims). A claim that would pass its room is scaled down to it."""
    coverages = len(files.coverages)
    by_claim = np.add.reduceat(np.minimum(by_file, _LARGEST_AMOUNT), first_files, axis=-1)
    by_coverage = by_claim[:, :coverages]
    amounts = files.money * np.concatenate([by_coverage, by_coverage.sum(axis=1, keepdims=True)], axis=1)
    totals = np.maximum(amounts[:, -1:], 1e-100)
    amounts *= np.minimum(room / totals, 1)
    return np.concatenate([amounts, by_claim[:, coverages:]], axis=1)


def _tally(files: Files, chunks: Iterable[Drawn[None]], claim: Ints, room: Floats, draws: int) -> _Tally:
    """Run the chunks, and keep their totals, their sums and an evenly spaced subsample."""
    first_files = np.flatnonzero(np.diff(claim, prepend=-1))
    amount_rows = len(files.coverages) + 1
    totals = np.zeros((draws, amount_rows))
    sums: Floats = np.zeros((amount_rows, len(first_files)))
    kept = np.zeros((1, *sums.shape), np.float32)
    if not len(first_files):
        return _Tally(totals, sums, kept)

    cells_per_draw = (amount_rows + 1) * len(first_files)
    stride = -(-draws // max(KEPT_CELLS // cells_per_draw, FEWEST_KEPT))
    for position, chunk in enumerate(chunks):
        figures = _by_claim(files, chunk.output[: chunk.length, :, : len(claim)], first_files, room)
        if position == 0:  # only now is it known whether there are days to settlement
            sums = np.zeros(figures.shape[1:])
            kept = np.zeros((-(-draws // stride), *sums.shape), np.float32)
        numbers = np.arange(chunk.first, chunk.first + chunk.length)
        totals[numbers] = figures[:, :amount_rows].sum(axis=-1)
        sums += figures.sum(axis=0)
        is_kept = numbers % stride == 0
        kept[numbers[is_kept] // stride] = figures[is_kept]
    return _Tally(totals, sums, kept)


def _claim_table(tally: _Tally, ids: ArrayLike, names: list[str]) -> pd.DataFrame:
    """Tabulate each claim's figures, with a row for each of the names."""
    claims = tally.sums.shape[1]
    figures = {"mean": tally.sums / len(tally.totals), "chance_of_nothing": (tally.kept == 0).mean(axis=0)}
    if claims:
        quantiles = np.quantile(tally.kept, list(_LEVELS.values()), axis=0)
    else:
        quantiles = np.zeros((len(_LEVELS), *tally.sums.shape))
    figures.update(zip(_LEVELS, quantiles, strict=True))
    labels = {"claim_id": np.repeat(ids, len(names)), "coverage": np.tile(names, claims)}
    columns = {name: values.T.ravel().astype(float) for name, values in figures.items()}
    return pd.DataFrame(labels | columns)


def gather(
    files: Files,
    chunks: Iterable[Drawn[None]],
    claim: Ints,
    ids: ArrayLike,
    room: Floats,
    draws: int,
    warnings: list[str],
) -> Prediction:
    """Run a simulation of files, and sum it up by claim.

    Args:
        files: The fitted files, which give the coverages and the unit of money.
        chunks: Their outputs are amounts in that unit, as (draws, coverages, files), and may be padded with further
            files. A row after the coverages holds the days to settlement.
        claim: Each simulated file's claim, in ascending order.
        ids: The identifier of each distinct claim.
        room: The most that each can pay, in the book's money.
        draws: The number of draws that the chunks hold.
        warnings: Sentences for the user.

    Returns:
        The prediction. With no claims, the chunks are not run, and every total is zero.
    """
    tally = _tally(files, chunks, claim, room, draws)
    amount_names = [*files.coverages, "total"]
    row_names = [*amount_names, SETTLEMENT][: len(tally.sums)]
    totals = pd.DataFrame(tally.totals, columns=amount_names).rename_axis("draw")
    return Prediction(totals, _claim_table(tally, ids, row_names), warnings, tally.kept)


def predict_open(
    chain: Chain, emit: Callable[..., Array], files: Files, settings: UltimateSettings, draws: int, seeds: Seeds
) -> Prediction:
    """Predict what each open claim has still to pay.

    Args:
        chain: The model's chain on its open files.
        emit: Gives one draw's outstanding amounts, as ``Sequences`` calls it and ``gather`` reads it.
        files: The fitted files.
        settings: The model's, for its limits.
        draws: The number of draws.
        seeds: The source of random numbers.

    Returns:
        The prediction, with the claims in the book's order.

    Raises:
        InputError: The number of draws is not valid.
    """
    book = files.book
    chunks = Sequences(chain, emit, None, nothing_more, Request(draws).draws, seeds)
    claims = book.tables.claims[book.is_open]
    limit = np.minimum(claims["limit"].to_numpy(), most_payable(files, settings))
    room = np.maximum(limit - book.paid[book.is_open], 0)
    return gather(files, chunks, files.claim[files.is_open], claims["claim_id"].to_numpy(), room, draws, [])
