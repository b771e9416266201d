"""Sets up the reducers for a simulation, and gathers their chunks into a ``Reserve``."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.fitting.request import Request
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.clock import YEARS_AHEAD
from jaxreserve.portfolio.covariates import coverages, segment_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.context import context, known_amounts
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.reserve.record import STATUSES
from jaxreserve.reserve.reducers import Reducer, Totals, by_claim, claim_slots
from jaxreserve.results.reserve import Reserve

CUBE_CELLS = 16_000_000
LARGEST_CUBE = 250_000_000
CLAIM_DRAWS = 400  # of each open claim, kept for its quantiles
DATED_SEGMENTS = 20  # no more than these are kept by period too
# Months for which periods are monthly, quarterly and yearly. One last period takes the rest.
_SCHEDULES = [(60, 120, 360), (36, 60, 360), (24, 48, 360), (12, 36, 240), (0, 24, 240), (0, 0, 240), (0, 0, 96)]


def period_ends(book: Portfolio, cells_per_period: int, finest: int = 1) -> Times:
    """The finest schedule that fits, with periods of at least ``finest`` months."""
    ends, month_of_year = book.calendar.month_ends(book.valuation, 12 * YEARS_AHEAD + 1)
    number = np.arange(len(ends))
    for monthly, quarterly, yearly in _SCHEDULES:
        keep = (number < monthly) | ((number < quarterly) & (month_of_year % max(finest, 3) == 0))
        keep = (keep & (month_of_year % finest == 0)) | ((number < yearly) & (month_of_year == 12))
        keep[-1] = True
        # Months are given up readily, but years only as a last resort: present values need them.
        if keep.sum() * cells_per_period <= (CUBE_CELLS if quarterly else LARGEST_CUBE):
            break
    if keep.sum() * cells_per_period > LARGEST_CUBE:
        raise InputError("The draws by origin and coverage would not fit in memory. Ask for fewer draws.")
    return ends[keep]


class _Tally:
    """One reducer's results, over all draws."""

    def __init__(self, reducer: Reducer, cube_shape: tuple[int, ...], n_open: int) -> None:
        draws = cube_shape[0]
        self.reducer, self.stride = reducer, -(-draws // CLAIM_DRAWS)
        self.cube = np.zeros(cube_shape)
        self.segments = np.zeros((draws, 2, reducer.segments[0], min(reducer.segments[1], cube_shape[-1])))
        self.contrast = np.zeros(draws)
        self.sums, self.squares = np.zeros(n_open), np.zeros(n_open)
        self.subsample = np.zeros((-(-draws // self.stride), n_open), np.float32)

    def collect(self, first: int, count: int, totals: Totals) -> None:
        reducer, numbers = self.reducer, np.arange(first, first + count)
        origins, periods = self.cube.shape[2::2]
        self.cube[first : first + count] = totals.cube.reshape(-1, *reducer.cube_shape)[
            :count, :, :origins, :, :periods
        ]
        if reducer.segments[0]:
            self.segments[numbers] = totals.segments.reshape(-1, 2, *reducer.segments)[:count, ..., :periods]
        slots = totals.claims.reshape(-1, reducer.slots)[:count]
        # Given the parameters, claims are independent. So with alternate signs their process variances still add up,
        # while what the parameters do to them all cancels.
        self.contrast[numbers], claims = (
            slots[:, ::2].sum(axis=1) - slots[:, 1::2].sum(axis=1),
            slots[:, : len(self.sums)],
        )
        self.sums += claims.sum(axis=0)
        self.squares += np.einsum("dc,dc->c", claims, claims)
        kept = numbers % self.stride == 0
        self.subsample[numbers[kept] // self.stride] = claims[kept]

    def claim_figures(self) -> dict[str, NDArray[np.float64]]:
        draws = len(self.cube)
        mean = self.sums / draws
        sd = np.sqrt(np.maximum(self.squares - draws * mean**2, 0) / (draws - 1))
        low, median, high = np.quantile(self.subsample, [0.05, 0.5, 0.95], axis=0).astype(float).reshape(3, -1)
        return {"mean": mean, "sd": sd, "q05": low, "q50": median, "q95": high}


class Collector:
    def __init__(self, book: Portfolio, request: Request, names: tuple[str, ...] = ()) -> None:
        """``names`` are the model's coverages, by default the book's."""
        self.book, self.draws, self.coverages = book, int(request.draws), names or coverages(book).names
        shape, segment = (len(STATUSES), len(book.origins), len(self.coverages)), request.segment
        n_open, values = int(book.is_open.sum()), None if segment is None else segment_values(book, segment)
        self.segments, self.layer, count = values, request.layer, 0 if values is None else len(values.cat.categories)
        dated = 0 < count <= DATED_SEGMENTS
        self.period_ends = period_ends(book, self.draws * max(int(np.prod(shape)), 2 * count * dated))
        last_days = np.ceil(self.period_ends[:-1] - book.valuation - 1e-6)
        slots, periods, days = claim_slots(n_open), -(-len(self.period_ends) // 16) * 16, np.arange(366 * YEARS_AHEAD)
        whole = Reducer(
            # Padded, so that nearby valuation dates share a program.
            (shape[0], -(-shape[1] // 16) * 16, shape[2], periods),
            slots,
            (count, periods if dated else 1),
            np.searchsorted(last_days, days).astype(np.int32),
            by_claim(
                np.where(book.is_open, np.cumsum(book.is_open) - 1, slots - 1 - np.arange(len(book)) % 2).astype(
                    np.int32
                )
            ),
            None if values is None else by_claim(values.cat.codes.to_numpy(np.int32)),
            growth=None if book.inflation is None else book.inflation.future.growth(days / book.calendar.days_per_year),
        )
        reducers = {"whole": whole}
        if (until := request.window_end(book)) is not None:
            reducers["window"] = replace(whole, until=np.float64(until - book.valuation))
        if request.layer is not None:
            reducers["ceded"] = replace(whole, layer=np.array(request.layer, float))
        self.reducers = tuple(reducers.values())
        cube_shape = (self.draws, *shape, len(self.period_ends))
        self._tallies = {name: _Tally(reducer, cube_shape, n_open) for name, reducer in reducers.items()}
        if request.layer is not None:
            self._tallies["net"] = _Tally(whole, cube_shape, n_open)

    def collect(self, first: int, count: int, totals: tuple[Totals, ...]) -> None:
        """Take in the reducers' totals for ``count`` draws from ``first`` on."""
        if "net" in self._tallies:
            totals = (*totals, Totals(*map(np.subtract, totals[0], totals[-1])))
        for tally, own in zip(self._tallies.values(), totals, strict=True):
            tally.collect(first, count, own)

    @property
    def totals(self) -> NDArray[np.float64]:
        return self._tallies["whole"].cube.reshape(self.draws, -1).sum(axis=1)

    @property
    def mean(self) -> float:
        return float(self._tallies["whole"].cube.sum() / self.draws)

    def _open_claims(self) -> pd.DataFrame:
        book = self.book
        claims = book.tables.claims[book.is_open]
        table = {
            "claim_id": claims["claim_id"].to_numpy(),
            "origin": book.calendar.year(claims["occurrence"]),
            "paid_to_date": book.nominal.paid[book.is_open],
        }
        if len(book.tables.incurred):
            table["case_reserve"] = book.case_reserve[book.is_open]
        return pd.DataFrame(table)

    def reserve(self, provenance: Provenance, ibnr_count: NDArray[np.float64] | None) -> Reserve:
        """``ibnr_count`` is None where the model cannot give unreported claims."""
        claims, whole = (
            self._open_claims(),
            context(self.book, self.coverages, self.period_ends, self.segments, self.layer),
        )
        contexts = {"whole": whole, "window": whole.for_part()}
        if self.layer is not None:
            codes = None if self.segments is None else self.segments.cat.codes.to_numpy()
            ceded = known_amounts(self.book, whole.labels, codes, self.layer)
            contexts |= {
                "ceded": whole.for_part(ceded, part="ceded"),
                "net": whole.for_part({by: whole.known[by] - own for by, own in ceded.items()}, part="net"),
            }
        parts = {
            name: Reserve(
                provenance,
                contexts[name],
                tally.cube,
                claims.assign(**tally.claim_figures()),
                ibnr_count,
                None if self.segments is None else tally.segments,
                tally.subsample,
                float(tally.contrast.var(ddof=1)),
            )
            for name, tally in self._tallies.items()
        }
        return replace(parts["whole"], window=parts.get("window"), ceded=parts.get("ceded"), net=parts.get("net"))
