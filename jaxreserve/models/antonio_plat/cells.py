"""Which payments share a distribution. A *cell* is a coverage, a kind of payment and a development period."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.model_parts.development.hazards import pick
from jaxreserve.model_parts.development.history import PAY_AND_CLOSE, History
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.portfolio.covariates import Coverages
from jaxreserve.reserve.reducers import by_claim

PERIODS = 16  # of development; the last has no end
FEWEST_PAYMENTS = 50  # in a coverage or a period, or it is pooled
FEWEST_OF_A_KIND = 20  # likewise, in a kind of payment

# A kind is ``2 * was closed + is closed afterwards``.
KINDS = ("interim payments", "final payments", "payments on reopening", "payments after closing")
_OF_OPEN_CLAIMS = (0, 1)
_OF_CLOSED_CLAIMS = (2, 3)
_POOLED_KINDS = {
    _OF_OPEN_CLAIMS: "payments of open claims",
    _OF_CLOSED_CLAIMS: "payments of closed claims",
    _OF_OPEN_CLAIMS + _OF_CLOSED_CLAIMS: "payments",
}


def are_of_open_claims(cells: Ints) -> Bools:
    """Say of each of these cells whether its payments are made by claims that are open."""
    return np.isin(cells // PERIODS % len(KINDS), _OF_OPEN_CLAIMS)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """Finds a payment's cell, in the fit and inside the compiled simulator.

    Attributes:
        coverage: The coverage whose sizes the claim's payments have.
        days_per_tick: The length of a tick of the book's clock.
        period_days: The length of a development period.
    """

    coverage: Int[Tensor, "claims"]
    days_per_tick: np.float64
    period_days: np.float64

    def of(self, coverage: Tensor, history: History, wait: Tensor, risk: Tensor) -> Tensor:
        """Number the cells of payments, in NumPy or JAX, from their claims' coverages and the spells that they end."""
        days = history.days_since_occurrence(history.start + wait, self.days_per_tick)
        period = (days / self.period_days).clip(0, PERIODS - 1).astype(np.int32)
        kind = 2 * history.closed + (risk == PAY_AND_CLOSE)
        return ((coverage * len(KINDS) + kind) * PERIODS + period).astype(np.int32)

    def of_event(self, event: Event) -> Int[Array, "lanes"]:
        """Number the cell of each lane's next event."""
        coverage = pick(self.coverage, event.claim)
        return jnp.asarray(self.of(coverage, event.history, event.wait, event.risk))


@dataclass(frozen=True)
class Groups:
    """A book's payments, in groups of cells that each hold enough of them to fit.

    Attributes:
        cells: Finds a payment's cell.
        of_cell: Each cell's group. A cell in which nothing can be paid has the first.
        names: What a message calls each group.
        cell: Each payment's cell.
        group: Its group. None is empty.
        claim: Its row of the book.
        amount: Its size, in the development's unit of money.
        room: What was left of its claim's limit, or infinity.
    """

    cells: Cells
    of_cell: Ints
    names: list[str]
    cell: Ints
    group: Ints
    claim: Ints
    amount: Floats
    room: Floats


@dataclass(frozen=True)
class _Line:
    """Coverages and kinds that share their distributions in every period."""

    coverages: tuple[int, ...]
    kinds: tuple[int, ...]


def _split_by_kind(line: _Line, counts: Ints) -> list[_Line]:
    """Give each of a line's kinds a line, if each has enough payments. ``counts`` is by coverage and kind."""
    by_kind = counts[np.ix_(line.coverages, line.kinds)].sum(axis=0)
    if by_kind.min() < FEWEST_OF_A_KIND:
        return [line]
    return [_Line(line.coverages, (kind,)) for kind in line.kinds]


def _lines_by_kind(counts: Ints, coverages: list[int]) -> list[_Line]:
    """Keep closed claims' payments apart from open claims', however few they are."""
    lines = []
    for kinds in (_OF_OPEN_CLAIMS, _OF_CLOSED_CLAIMS):
        by_coverage = counts[:, kinds].sum(axis=1)
        commonest = max(coverages, key=lambda coverage: by_coverage[coverage])
        apart = [coverage for coverage in coverages if by_coverage[coverage] >= FEWEST_OF_A_KIND]
        together = sorted({commonest} | set(coverages) - set(apart))
        lines.append(_Line(tuple(together), kinds))
        lines += [_Line((coverage,), kinds) for coverage in apart if coverage != commonest]
    return [part for line in lines for part in _split_by_kind(line, counts)]


def _name(line: _Line, periods: Ints, coverage_names: list[str]) -> str:
    """Name a group, as in "final payments of injury in periods 2 to 3"."""
    name = KINDS[line.kinds[0]] if len(line.kinds) == 1 else _POOLED_KINDS[line.kinds]
    if coverage_names:
        name += " under " + " and ".join(coverage_names[coverage] for coverage in line.coverages)
    first = periods[0] + 1
    last = periods[-1] + 1
    if last == PERIODS:
        return name if first == 1 else f"{name} from period {first}"
    return f"{name} in period {first}" if first == last else f"{name} in periods {first} to {last}"


def group_payments(development: Development, split: Coverages, period_days: float, by_kind: bool) -> Groups:
    """Put each payment in its cell, and pool the thin cells.

    Args:
        development: The book as spells between events.
        split: The claims' coverages. They are told apart only where each claim has one.
        period_days: The length of a development period.
        by_kind: Whether kinds of payment are told apart.
    """
    spells = development.spells.where(development.spells.amount > 0)

    # Coverages with few payments join the commonest.
    coverage = split.lead if split.one_per_claim else np.zeros_like(split.lead)
    by_coverage = np.bincount(coverage[spells.claim], minlength=coverage.max() + 1)
    coverage = np.where(by_coverage[coverage] >= FEWEST_PAYMENTS, coverage, by_coverage.argmax()).astype(np.int32)
    coverages = np.unique(coverage).tolist()
    coverage_names = list(split.names) if len(coverages) > 1 else []

    cells = Cells(by_claim(coverage), np.float64(development.clock.days_per_tick), np.float64(period_days))
    cell = np.asarray(cells.of(coverage[spells.claim], spells.history, spells.wait, spells.risk))
    shape = (len(by_coverage), len(KINDS), PERIODS)
    counts = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
    if by_kind:
        lines = _lines_by_kind(counts.sum(axis=2), coverages)
    else:
        lines = [_Line((number,), _OF_OPEN_CLAIMS + _OF_CLOSED_CLAIMS) for number in coverages]

    # Within a line, periods with few payments join their neighbours.
    of_cell = np.zeros(shape, np.int32)
    names: list[str] = []
    for line in lines:
        members = np.ix_(line.coverages, line.kinds)
        by_period = counts[members].sum(axis=(0, 1))
        if by_period.any():
            from_last = pool(by_period, FEWEST_PAYMENTS)
            pooled = from_last[0] - from_last
            of_cell[members] = len(names) + pooled
            names += [_name(line, np.flatnonzero(pooled == number), coverage_names) for number in np.unique(pooled)]

    room = development.limit[spells.claim] - spells.history.spent
    return Groups(
        cells=cells,
        of_cell=of_cell.ravel(),
        names=names,
        cell=cell,
        group=of_cell.ravel()[cell],
        claim=spells.claim,
        amount=spells.amount,
        room=np.asarray(room),
    )
