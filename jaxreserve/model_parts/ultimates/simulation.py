"""A fitted model of ultimates, and the reserve that it simulates with the shared parts."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.aftermath import Aftermath
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.sequences import DRAWS_PER_CALL, Chain, Sequences
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.model_parts.ultimates.timing import Places
from jaxreserve.model_parts.unreported.claims import Unreported, UnreportedClaims
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.reserve.reducers import Payments, by_claim
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions.tables import take
from samplers.programs import bucket

MUCH_CAPPED = 0.1  # of the reserve
_PILOT_DRAWS = 100


class Outlook(Chain, Protocol):
    @property
    def payments(self) -> Callable[..., list[Payments]]:
        """``payments(key, parameters, carry, data, new)``, in the model's unit of money. It must be hashable.

        ``new`` is None, or what ``newcomers`` gave for this draw, padded with zeros, and flags of what is no padding.
        """

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Any]:
        """A row for each file of these claims: its draw, in order, and arrays with the rows on their last axis."""


def open_places(files: Files, rows: NDArray[np.intp], size: int) -> Places:
    """Of these files, padded to a size."""
    book, claim = files.book, files.claim[rows]
    origin = book.origin_of(book.tables.claims["occurrence"].to_numpy()[claim])
    age = np.where(files.is_open, files.life, 0.0)[rows]
    values = (claim.astype(np.int32), origin.astype(np.int32), files.start[rows] - book.valuation, age)
    return Places(*(padded(own, size) for own in (*values, book.paid[claim] / files.money)))


def new_places(files: Files, unreported: Unreported) -> Places:
    book, zeros = files.book, np.zeros(len(unreported.draw))
    origin = book.origin_of(unreported.occurrence).astype(np.int32)
    return Places(unreported.donor.astype(np.int32), origin, unreported.report - book.valuation, zeros, zeros)


def padded(values: Any, size: int, fill: Any = 0) -> Any:
    """Along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])], constant_values=fill)


def _by_draw(draw: Any, arrays: Any, room: int) -> tuple[Any, NDArray[np.bool_]]:
    """Rows in order of their draws, as (draws, ..., room); with more room if some draw needs it."""
    counts = np.bincount(draw, minlength=DRAWS_PER_CALL)
    room *= 2 ** int(np.ceil(np.log2(max(counts.max() / room, 1))))
    live = np.arange(room) < counts[:, None]

    def spread(values: Any) -> Any:
        result = np.zeros((*values.shape[:-1], *live.shape), values.dtype)
        result[..., live] = values
        return np.moveaxis(result, -2, 0)

    return jax.tree.map(spread, arrays), live


class _Bounds(NamedTuple):
    money: Any
    limit: Any  # by claim
    largest: Any  # the most that any claim has paid
    cap: Any


@dataclass(frozen=True)
class _Emit:
    payments: Callable[..., list[Payments]]

    def __call__(self, key: Any, parameters: Any, carry: Any, data: Any, shared: Any, extra: Any) -> Any:
        (reducers, bounds), (new, after) = shared, extra
        totals, beyond, capped = tuple(reducer.start(1) for reducer in reducers), jnp.zeros(()), jnp.zeros(())
        for part in self.payments(key, parameters, carry, data, new) + ([] if after is None else [after]):
            before, limit = (
                part.paid_before * bounds.money,
                jax.lax.optimization_barrier(take(bounds.limit, part.claim)),
            )
            amount = jnp.where(part.amount == 0, 0.0, part.amount * bounds.money)
            allowed, kept = (
                jnp.where(before + amount <= top, amount, jnp.maximum(top - before, 0.0))
                for top in (limit, jnp.minimum(limit, bounds.cap))
            )
            kept = jax.lax.optimization_barrier(kept)
            part = part._replace(amount=kept, paid_before=jnp.minimum(before, bounds.cap))
            totals = tuple(reducer.add(own, part) for reducer, own in zip(reducers, totals, strict=True))
            beyond += jnp.clip(part.paid_before + kept - bounds.largest, 0, jnp.abs(kept)).sum()
            capped += jnp.minimum(allowed - kept, 100 * bounds.cap).sum()
        return totals, jnp.stack([beyond, capped])


class UltimateSimulator:
    def __init__(
        self,
        files: Files,
        settings: UltimateSettings,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        collector: Collector,
        seeds: Seeds,
    ) -> None:
        self._files, self._settings, self._outlook, self._unreported = files, settings, outlook, unreported
        self._collector, self.book = collector, collector.book
        shared, extras = (collector.reducers, self._bounds()), self._extras(collector.draws, seeds)
        self._sequences = Sequences(outlook, _Emit(outlook.payments), shared, extras, collector.draws, seeds)

    def _bounds(self) -> _Bounds:
        book, largest = self.book, np.float64(self.book.paid.max())
        limit = np.minimum(book.tables.claims["limit"].to_numpy(), self._settings.limit or np.inf)
        return _Bounds(
            np.float64(self._files.money), by_claim(limit), largest, largest * self._settings.largest_multiple
        )

    def _extras(self, draws: int, seeds: Seeds) -> Callable[[NDArray[np.intp]], tuple[Any, Any]]:
        """Unreported claims and the payments of closed ones, by draw; and the number of the former."""
        aftermath, unreported, pilot = Aftermath.of(self._files), self._unreported, seeds.generator(Stream.PILOT_DRAWS)

        def room(draw: Any) -> int:
            return bucket(int(1.3 * np.bincount(draw, minlength=1).max()) + 10, 128, 2048)

        if unreported:
            new_room = room(self._outlook.newcomers(unreported.draw(pilot, np.arange(_PILOT_DRAWS), _PILOT_DRAWS))[0])
        if aftermath:
            after_room = room(aftermath.draw(pilot, _PILOT_DRAWS).draw)

        def extras(numbers: NDArray[np.intp]) -> tuple[Any, Any]:
            rng, new, after, counts = seeds.generator(Stream.CHUNK, numbers[0]), None, None, np.zeros(len(numbers))
            if unreported:
                claims = unreported.draw(rng, numbers, draws)
                new = _by_draw(*self._outlook.newcomers(claims), new_room)
                counts += np.bincount(claims.draw, minlength=len(numbers))
            if aftermath:
                paid = aftermath.draw(rng, len(numbers))
                after = _by_draw(paid.draw, paid._replace(draw=0 * paid.draw), after_room)[0]
            return (new, after), counts

        return extras

    def schedule(self) -> list[range]:
        return self._sequences.schedule()

    def chunk(self, first: int) -> Chunk[Any]:
        _, count, (totals, extrapolated), unreported = self._sequences.chunk(first)
        return Chunk(first, totals, unreported[:count], extrapolated[:count].sum(axis=0))

    def doubts(self, means: Any, unreported: float) -> list[str]:
        beyond, capped = means / max(self._collector.mean, 1e-300)
        found = []
        if beyond > MUCH_EXTRAPOLATED:
            found.append(
                f"{beyond:.0%} of the reserve is in the part of claims above the largest in the data. "
                "It rests on the model's tail."
            )
        if capped > MUCH_CAPPED:
            found.append(
                f"The fitted tail is very heavy. Claims are capped at {self._settings.largest_multiple:g} times the "
                f"largest in the data (largest_multiple); without that, the mean would be at least {capped:.0%} higher."
            )
        return found + mostly_unreported(self.book, unreported)


@dataclass(frozen=True, repr=False)
class UltimateFit(ClaimFit):
    _files: Files
    _settings: UltimateSettings
    _outlook: Outlook
    _unreported: UnreportedClaims | None

    @abstractmethod
    def _coefficients(self) -> Coefficients: ...

    def _posterior(self) -> dict[str, tuple[Any, Any]]:
        return self._coefficients().by_part()

    @property
    def _arrival_draws(self) -> Draws | None:
        return None if self._unreported is None else self._unreported.draws

    def _coverage_names(self) -> tuple[str, ...]:
        return self._files.coverages

    def _simulator(self, collector: Collector, seeds: Seeds) -> UltimateSimulator:
        return UltimateSimulator(self._files, self._settings, self._outlook, self._unreported, collector, seeds)

    def _covers_unreported(self, simulator: object) -> bool:
        return self._settings.ibnr and self.book.source.has_report_dates
