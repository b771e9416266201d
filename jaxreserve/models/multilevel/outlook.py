"""The future of a book's open files and of new claims, draw by draw: section 6.2."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates.closing import Closing
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.sequences import default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places, padded
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, dated
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Position, Structure
from jaxreserve.models.multilevel.kinds import leads
from jaxreserve.models.multilevel.open_files import impute_open
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.multilevel.problem import Problem
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import normal, streams
from samplers.distributions.gamma import gamma
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick
from samplers.programs import bucket


class Future(NamedTuple):
    structure: Structure
    book: Accidents  # those with an open file
    shares: Shares | None  # its table holds every variant
    pattern: Pattern
    places: Places  # of the open files, claim by claim
    source: Any  # and the place of each in `book`; -1 for padding


class NewFiles(NamedTuple):
    """An accident's files are neighbours."""

    values: Any
    lead: Any
    rank: Any  # within the accident
    count: Any  # of the accident's files


def advance(key: Key, parameters: tuple[Position, Array], carry: Any, data: Future, rounds: Array) -> Any:
    (position, variant), (files, turn), (first_key, second_key) = parameters, carry, streams.split(key)
    shares = data.shares and data.shares._replace(table=data.shares.table[variant])
    if data.book.missing is not None:
        files, _ = data.book.impute_covariates(first_key, data.structure, position, files, shares is not None)
    return (
        impute_open(second_key, data.structure, data.book, position, shares, files, turn, rounds),
        turn + rounds,
    )


def outstanding(files: Completed, data: Future) -> Array:
    """(coverages, open files)"""
    assert data.book.open is not None
    latent = Latent(files.log_amount, take(data.structure.kinds.masks, files.pattern), files.log_life)
    return jnp.where(data.source >= 0, take(latent.outstanding(data.book.open.owed), jnp.maximum(data.source, 0)), 0.0)


def draw_files(key: Key, structure: Structure, position: Position, new: NewFiles) -> tuple[Array, Array]:
    """Steps 3 to 5: the ultimates (coverages, files), and the log lives."""
    x, family, count, keys = (
        columns(structure.slots, new.values),
        structure.family,
        len(new.rank),
        streams.split(key, 3),
    )
    own, (for_pattern, for_life) = family.parameters(position.amounts), streams.uniform(keys[0], (2, count))
    present = take(structure.kinds.masks, pick(for_pattern, structure.kinds.log_chances(position.kinds, x, new.lead)))

    # Gamma has one eigenvalue for an accident's mean and one for the rest, which serves a negative gamma too.
    noise = jnp.linalg.cholesky(own.within) @ normal.draw(keys[1], present.shape)
    first, size = jnp.arange(count, dtype=jnp.int32) - new.rank, jnp.maximum(new.count, 1)
    mean = take(jnp.zeros(noise.T.shape).at[first].add(noise.T, mode="promise_in_bounds").T, first) / size
    scores = jnp.sqrt(1 - own.between) * (noise - mean) + jnp.sqrt(jnp.maximum(1 + (size - 1) * own.between, 0)) * mean
    scale = take(gamma(keys[2], jnp.full(count, family.law.degrees / 2)), first) * 2 / family.law.degrees
    log_amount = family.margins(own, x).quantiles().of_all(scores / jnp.sqrt(scale))
    ultimates = jnp.where(present, jnp.exp(log_amount), 0.0)
    return ultimates, Closing.of(position.closing, x, structure.sizes).draw(for_life, total(ultimates), present)


def payments(key: Key, parameters: tuple[Position, Array], carry: Any, data: Future, new: Any) -> list[Payments]:
    keys, files = streams.split(key, 3), carry[0]
    log_life = take(files.log_life, jnp.maximum(data.source, 0))
    parts = [dated(keys[0], data.pattern, OPEN, data.places, outstanding(files, data), log_life)]
    if new is not None:
        (places, own), live = new
        ultimates, log_life = draw_files(keys[1], data.structure, parameters[0], own)
        places = places._replace(first=jnp.arange(len(live), dtype=jnp.int32) - own.rank)
        parts.append(dated(keys[2], data.pattern, UNREPORTED, places, jnp.where(live, ultimates, 0.0), log_life))
    return parts


@dataclass(frozen=True)
class MultilevelOutlook:
    problem: Problem
    posterior: Posterior

    advance = staticmethod(advance)
    payments = staticmethod(payments)

    @cached_property
    def data(self) -> Future:
        problem, files, layout = self.problem, self.problem.files, self.problem.open_layout
        rows, place = np.flatnonzero(files.is_open), np.zeros(len(files) + 1, np.int32)
        place[layout.file] = np.arange(len(layout.file))
        size = bucket(len(rows), 64, 512)
        first = padded(np.searchsorted(files.claim[rows], files.claim[rows]).astype(np.int32), size)
        places = open_places(files, rows, size)._replace(first=first if len(layout.groups.of_further) else None)
        shares = problem.shares.with_variants if problem.shares else None
        book = problem.accidents(layout, True)
        return Future(problem.structure, book, shares, Pattern.of(files), places, padded(place[rows], size, -1))

    @property
    def start(self) -> tuple[Completed, Any]:
        return self.problem.open_layout.place(self.posterior.files), np.int32(0)

    @property
    def rounds(self) -> int:
        return self.problem.settings.rounds or default_rounds(int(self.problem.files.is_open.sum()))

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> tuple[Position, NDArray[np.intp]]:
        variant = variant_of_draws(self.problem.shares, numbers, out_of)
        return spread_along(self.posterior.flat, numbers, out_of), variant

    @cached_property
    def _lent(self) -> tuple[Any, Any, Any]:
        """What donors lend: each file's completed covariates and lead, and each claim's first file."""
        problem, imputed = self.problem, self.posterior.files.values
        starts = np.searchsorted(problem.files.claim, np.arange(len(problem.files.book) + 1))
        return problem.values if imputed is None else imputed, leads(problem.files), starts

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Any]:
        values, lead, starts = self._lent
        count = np.diff(starts)[unreported.donor]
        claim = np.repeat(np.arange(len(count)), count)
        rank = np.arange(len(claim)) - (np.cumsum(count) - count)[claim]
        own = Unreported._make(field[claim] for field in unreported)
        file = starts[own.donor] + rank
        new = NewFiles(values[:, file], lead[file], rank.astype(np.int32), count[claim].astype(np.int32))
        return own.draw, (new_places(self.problem.files, own), new)
