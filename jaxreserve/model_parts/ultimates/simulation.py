"""The reserve that a model of ultimates simulates with the shared parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, Shaped
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk
from jaxreserve.model_parts.ultimates.aftermath import Aftermath
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.prices import PricePath, PricePaths
from jaxreserve.model_parts.ultimates.sequences import DRAWS_PER_CALL, Chain, Sequences
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.model_parts.ultimates.timing import Places
from jaxreserve.model_parts.unreported.claims import Unreported, UnreportedClaims
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.reserve.reducers import Payments, Reducer, Totals, by_claim
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.programs import bucket

MUCH_CAPPED = 0.1  # the share of the reserve, taken off by the cap on claims, that earns a warning
_PILOT_DRAWS = 100  # of unreported claims and of payments after closing, to size their arrays
_HEADROOM = 1.3  # room for those, as a multiple of the most that a pilot draw had
_MOST_CAPS = 100  # one payment counts as losing at most this many caps, so that a single draw cannot swamp the mean


class Outlook(Chain, Protocol):
    """A fitted model's view of the future: its chain on open files, and what those and new files pay."""

    @property
    def payments(self) -> Callable[..., list[Payments]]:
        """``payments(key, parameters, carry, data, new, prices)`` gives one draw's, in the model's unit of money.

        It must be hashable. ``new`` is the draw's ``Rows`` of what ``newcomers`` gave, or None if unreported claims are
        not simulated. ``prices`` is its ``PricePath``, or None if prices are not estimated.
        """

    def newcomers(self, unreported: Unreported) -> tuple[Ints, PyTree]:
        """Make a row for each file of these claims.

        Returns:
            Each row's draw, in ascending order, and arrays that have the rows on their last axis.
        """


def padded(values: Shaped[Tensor, "... rows"], size: int, fill: float = 0) -> Shaped[np.ndarray, "... size"]:
    """Lengthen an array's last axis to ``size``, with ``fill``."""
    widths = [(0, 0)] * values.ndim
    widths[-1] = (0, size - values.shape[-1])
    return np.pad(values, widths, constant_values=fill)


def open_places(files: Files, rows: Ints, size: int) -> Places:
    """Say where the payments of the files with these numbers belong, padded with zeros to ``size``."""
    book = files.book
    claim = files.claim[rows]
    origin = book.origin_of(book.tables.claims["occurrence"].to_numpy()[claim])
    start = files.start[rows] - book.valuation
    age = np.where(files.is_open, files.life, 0.0)[rows]
    paid = book.paid[claim] / files.money
    places = Places(claim=claim.astype(np.int32), origin=origin.astype(np.int32), start=start, age=age, paid=paid)
    return jax.tree.map(lambda values: padded(values, size), places)


def new_places(files: Files, unreported: Unreported) -> Places:
    """Say where the payments of unreported claims belong. Each starts at its report, with nothing paid."""
    book = files.book
    donor = unreported.donor.astype(np.int32)
    origin = book.origin_of(unreported.occurrence).astype(np.int32)
    zeros = np.zeros(len(unreported.draw))
    return Places(claim=donor, origin=origin, start=unreported.report - book.valuation, age=zeros, paid=zeros)


class Rows(NamedTuple):
    """Rows whose number differs between draws. On the host, every array leads with the draw.

    Attributes:
        arrays: A pytree with the rows on the last axis, padded with zeros.
        live: Which rows are not padding.
    """

    arrays: PyTree
    live: Bool[Tensor, "*draws room"]


def _room_for(pilot_draw: Ints) -> int:
    """Choose a length that nearly every draw's rows will fit in, given the draw of each row of a pilot."""
    most = np.bincount(pilot_draw, minlength=1).max()
    return bucket(int(_HEADROOM * most) + 10, 128, 2048)


def _by_draw(draw: Ints, arrays: PyTree, room: int) -> Rows:
    """Arrange rows that are in order of their draws as (draws, ..., room). The room doubles until every draw fits."""
    counts = np.bincount(draw, minlength=DRAWS_PER_CALL)
    doublings = int(np.ceil(np.log2(max(counts.max() / room, 1))))
    live = np.arange(room * 2**doublings) < counts[:, None]

    def spread(values: np.ndarray) -> np.ndarray:
        result = np.zeros((*values.shape[:-1], *live.shape), values.dtype)
        result[..., live] = values
        return np.moveaxis(result, -2, 0)

    return Rows(jax.tree.map(spread, arrays), live)


class _Extra(NamedTuple):
    """What the host draws for the compiled program."""

    new: Rows | None
    after_closing: Payments | None
    prices: PricePath | None


class _HostDraws:
    """Draws prices, the unreported claims and the payments of closed claims, chunk by chunk."""

    def __init__(
        self,
        files: Files,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        prices: PricePaths | None,
        draws: int,
        seeds: Seeds,
    ) -> None:
        self._outlook = outlook
        self._unreported = unreported
        self._prices = prices
        self._aftermath = Aftermath.of(files)
        self._draws = draws
        self._seeds = seeds

        pilot = seeds.generator(Stream.PILOT_DRAWS)
        if unreported:
            claims = unreported.draw(pilot, np.arange(_PILOT_DRAWS), _PILOT_DRAWS)
            draw, _ = outlook.newcomers(claims)
            self._room_for_new = _room_for(draw)
        if self._aftermath:
            payments = self._aftermath.draw(pilot, _PILOT_DRAWS)
            self._room_after_closing = _room_for(np.asarray(payments.draw))

    def __call__(self, numbers: NDArray[np.intp]) -> tuple[_Extra, Floats]:
        """Return the arrays for these draws, and the number of unreported claims in each."""
        rng = self._seeds.generator(Stream.CHUNK, numbers[0])
        new = None
        unreported_counts = np.zeros(len(numbers))
        if self._unreported:
            claims = self._unreported.draw(rng, numbers, self._draws)
            draw, arrays = self._outlook.newcomers(claims)
            new = _by_draw(draw, arrays, self._room_for_new)
            unreported_counts += np.bincount(claims.draw, minlength=len(numbers))

        prices = self._prices.draw(rng, numbers) if self._prices else None
        after_closing = None
        if self._aftermath:
            payments = self._aftermath.draw(rng, len(numbers), prices)
            draw = np.asarray(payments.draw)
            payments = payments._replace(draw=np.zeros_like(draw))  # the program reduces each draw by itself
            after_closing = _by_draw(draw, payments, self._room_after_closing).arrays
        return _Extra(new, after_closing, prices), unreported_counts


class _Accounting(NamedTuple):
    """What turns a model's payments into totals. Amounts are in the book's money."""

    reducers: tuple[Reducer, ...]
    money: Float[Array, ""] | np.float64  # the model's unit
    limit: Float[Tensor, "claims"]
    largest: Float[Array, ""] | np.float64  # the most that any claim has paid
    cap: Float[Array, ""] | np.float64  # the most that any claim may pay


class Tail(NamedTuple):
    """How much of a reserve depends on the model's tail, in the book's money.

    Attributes:
        beyond: What claims pay above the largest total in the data.
        capped: What the cap of ``largest_multiple`` took off them.
        undefined: The number of payments that could not be evaluated. Each takes its claim to the limit or the cap.
    """

    beyond: Float[Tensor, "..."]
    capped: Float[Tensor, "..."]
    undefined: Float[Tensor, "..."]


def _within_limits(payments: Payments, accounting: _Accounting) -> tuple[Payments, Tail]:
    """Put payments in the book's money, and cut them at each claim's limit and at the cap."""
    before = payments.paid_before * accounting.money
    limit = lax.optimization_barrier(take(accounting.limit, jnp.asarray(payments.claim)))
    amount = jnp.where(payments.amount == 0, 0.0, payments.amount * accounting.money)

    def up_to(ceiling: Array) -> Array:
        # An amount that cannot be evaluated takes all the room, and so leaves none for the claim's later ones.
        room = jnp.where(before < ceiling, ceiling - before, 0.0)
        return jnp.where(amount <= room, amount, room)

    within_limit = up_to(limit)
    kept = lax.optimization_barrier(up_to(jnp.minimum(limit, accounting.cap)))
    paid_before = jnp.fmin(before, accounting.cap)
    beyond = jnp.clip(paid_before + kept - accounting.largest, 0, jnp.abs(kept))
    capped = jnp.minimum(within_limit - kept, _MOST_CAPS * accounting.cap)
    tail = Tail(beyond=beyond.sum(), capped=capped.sum(), undefined=jnp.isnan(amount).sum(dtype=float))
    return payments._replace(amount=kept, paid_before=paid_before), tail


@dataclass(frozen=True)
class _Emit:
    """Reduces one draw's payments. It is a dataclass so that two for the same model are equal, and share a program."""

    payments: Callable[..., list[Payments]]

    def __call__(
        self, key: Key, parameters: PyTree, carry: PyTree, data: PyTree, accounting: _Accounting, extra: _Extra
    ) -> tuple[tuple[Totals, ...], Tail]:
        totals = tuple(reducer.start(1) for reducer in accounting.reducers)
        tail = Tail(beyond=jnp.zeros(()), capped=jnp.zeros(()), undefined=jnp.zeros(()))
        parts = self.payments(key, parameters, carry, data, extra.new, extra.prices)
        if extra.after_closing is not None:
            parts = [*parts, extra.after_closing]
        for part in parts:
            payments, part_tail = _within_limits(part, accounting)
            totals = tuple(
                reducer.add(sums, payments) for reducer, sums in zip(accounting.reducers, totals, strict=True)
            )
            tail = jax.tree.map(jnp.add, tail, part_tail)
        return totals, tail


class UltimateSimulator:
    """Simulates a book's open, closed and unreported claims under a model of ultimates.

    Args:
        files: The fitted files.
        settings: The model's, for its limits and any future inflation.
        outlook: The model's view of the future.
        unreported: Draws the unreported claims, or None if there are to be none.
        collector: Says which book, how many draws and which totals.
        seeds: The source of random numbers.
    """

    def __init__(
        self,
        files: Files,
        settings: UltimateSettings,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        collector: Collector,
        seeds: Seeds,
    ) -> None:
        self._settings = settings
        self._collector = collector
        book = collector.book
        largest = np.float64(book.paid.max())
        limit = np.minimum(book.tables.claims["limit"].to_numpy(), settings.limit or np.inf)
        accounting = _Accounting(
            reducers=collector.reducers,
            money=np.float64(files.money),
            limit=by_claim(limit),
            largest=largest,
            cap=largest * settings.largest_multiple,
        )
        prices = None
        if files.history is not None:
            prices = PricePaths(files.history, book, settings.future_inflation, collector.draws)
        host_draws = _HostDraws(files, outlook, unreported, prices, collector.draws, seeds)
        self._sequences = Sequences(outlook, _Emit(outlook.payments), accounting, host_draws, collector.draws, seeds)

    def schedule(self) -> list[range]:
        """List the chunks in waves, each with the next chunk of every sequence."""
        return self._sequences.schedule()

    def chunk(self, first: int) -> Chunk[Tail]:
        """Simulate the chunk that starts at this draw."""
        drawn = self._sequences.chunk(first)
        totals, tail_by_draw = drawn.output
        tail = jax.tree.map(lambda by_draw: by_draw[: drawn.length].sum(), tail_by_draw)
        return Chunk(first=first, totals=totals, unreported=drawn.note[: drawn.length], sums=tail)

    def doubts(self, means: Tail, unreported: float) -> list[str]:
        """Warn of a reserve that rests on the model's tail, on the cap, or on unreported claims."""
        reserve = max(self._collector.mean, 1e-300)
        beyond = means.beyond / reserve
        capped = means.capped / reserve
        warnings = []
        if beyond > MUCH_EXTRAPOLATED:
            warnings.append(
                f"{beyond:.0%} of the reserve is in the part of claims above the largest in the data. "
                "It rests on the model's tail."
            )
        if capped > MUCH_CAPPED:
            warnings.append(
                f"The fitted tail is very heavy. Claims are capped at {self._settings.largest_multiple:g} times the "
                f"largest in the data (largest_multiple); without that, the mean would be at least {capped:.0%} higher."
            )
        if means.undefined > 0:
            warnings.append(
                f"On average {means.undefined:.2g} payments in a draw could not be evaluated, and were taken at the "
                "cap, so the reserve is too high. Look for correlations near 1, or extreme coefficients."
            )
        return warnings + mostly_unreported(self._collector.book, unreported)
