"""Predictive distributions by claim and coverage: of what open claims will pay, or of new claims' whole cost."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.fitting.request import Request
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.sequences import Chain, Sequences
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.reserve.statistics import as_row
from jaxreserve.seeds import Seeds

KEPT_CELLS, FEWEST_KEPT = 40_000_000, 200  # of draws x claims x coverages; and of draws
SETTLEMENT = "days to settlement"
_LEVELS = {"q005": 0.005, "q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "q995": 0.995}


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    draws: pd.DataFrame  # of all the claims together: a row per draw, a column per coverage, and the total
    claims: pd.DataFrame  # a row per claim and coverage, and for its total: the mean, and 50%, 80% and 99% intervals
    warnings: list[str]
    _kept: NDArray[np.float32]  # (draws, rows of one claim, claims)

    def summary(self) -> pd.DataFrame:
        rows = [as_row(column.to_numpy()) for _, column in self.draws.items()]
        return pd.DataFrame(rows, self.draws.columns.rename("coverage"))

    def claim_draws(self, claim_id: Any) -> pd.DataFrame:
        """One claim's joint draws. For a large book they are a subsample."""
        size = self._kept.shape[1]
        found = np.flatnonzero(self.claims["claim_id"].to_numpy()[::size] == claim_id)
        if not len(found):
            raise KeyError(claim_id)
        return pd.DataFrame(self._kept[:, :, found[0]].astype(float), columns=self.claims["coverage"].to_numpy()[:size])

    def __repr__(self) -> str:
        return self.summary().round(2).to_string()


def most_payable(files: Files, settings: UltimateSettings) -> float:
    return min(settings.limit or np.inf, settings.largest_multiple * files.book.paid.max())


def nothing_more(numbers: Any) -> tuple[None, None]:
    return None, None


def gather(
    files: Files,
    chunks: Iterable[Any],
    claim: NDArray[np.intp],
    ids: Any,
    room: Floats,
    draws: int,
    warnings: list[str],
) -> Prediction:
    """From amounts (draws, coverages, files), given each file's claim in order and the most that each claim can pay.

    A row after the coverages holds the days to settlement.
    """
    starts, size = np.flatnonzero(np.diff(claim, prepend=-1)), len(files.coverages)
    stride = -(-draws // max(KEPT_CELLS // ((size + 2) * max(len(starts), 1)), FEWEST_KEPT))
    totals, sums, kept = np.zeros((draws, size + 1)), np.zeros((size + 1, len(starts))), None
    for first, count, output, _ in chunks if len(starts) else ():
        own = np.add.reduceat(np.minimum(output[:count, :, : len(claim)], 1e30), starts, axis=-1)
        amounts = files.money * np.concatenate([own[:, :size], own[:, :size].sum(axis=1, keepdims=True)], axis=1)
        own = np.concatenate(
            [amounts * np.minimum(room / np.maximum(amounts[:, -1:], 1e-100), 1), own[:, size:]], axis=1
        )
        if kept is None:
            sums, kept = 0 * own[0], np.zeros((-(-draws // stride), *own.shape[1:]), np.float32)
        numbers = np.arange(first, first + count)
        totals[numbers], sums = own[:, : size + 1].sum(axis=-1), sums + own.sum(axis=0)
        kept[numbers[numbers % stride == 0] // stride] = own[numbers % stride == 0]
    kept, names = (
        np.zeros((1, *sums.shape), np.float32) if kept is None else kept,
        [*files.coverages, "total", SETTLEMENT][: len(sums)],
    )
    quantiles = np.quantile(kept, list(_LEVELS.values()), axis=0) if len(starts) else [sums] * len(_LEVELS)
    figures = {"mean": sums / draws, "chance_of_nothing": (kept == 0).mean(axis=0)} | dict(
        zip(_LEVELS, quantiles, strict=True)
    )
    labels = {"claim_id": np.repeat(ids, len(names)), "coverage": np.tile(names, len(starts))}
    claims = pd.DataFrame(labels | {name: values.T.ravel().astype(float) for name, values in figures.items()})
    return Prediction(pd.DataFrame(totals, columns=names[: size + 1]).rename_axis("draw"), claims, warnings, kept)


def predict_open(
    chain: Chain, emit: Hashable, files: Files, settings: UltimateSettings, draws: int, seeds: Seeds
) -> Prediction:
    book, chunks = files.book, Sequences(chain, emit, None, nothing_more, Request(draws).draws, seeds)
    claims = book.tables.claims[book.is_open]
    room = np.maximum(
        np.minimum(claims["limit"].to_numpy(), most_payable(files, settings)) - book.paid[book.is_open], 0
    )
    return gather(files, chunks, files.claim[files.is_open], claims["claim_id"].to_numpy(), room, draws, [])
