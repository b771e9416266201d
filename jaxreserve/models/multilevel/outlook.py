"""The future of a book's open files and of new claims, draw by draw: section 6.2."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates.hazard import Hazard
from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.model_parts.ultimates.sequences import default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places, padded
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, dated
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Position, Structure
from jaxreserve.models.multilevel.amounts import Parameters
from jaxreserve.models.multilevel.file_types import leads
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
    """What the simulation of a book's future keeps fixed.

    Attributes:
        structure: The fixed parts of the model.
        book: The accidents that have an open file.
        shares: The paid-share model, with every variant in its table, or None under another treatment.
        pattern: How an amount is spread over a file's life.
        places: The open files, claim by claim.
        source: The place of each of those in ``book``, or -1 for padding.
    """

    structure: Structure
    book: Accidents
    shares: Shares | None
    pattern: Pattern
    places: Places
    source: Int[Tensor, "open_files"]


class DrawParameters(NamedTuple):
    """A draw's ``position`` in the posterior, its ``variant`` of the paid-share model, and any closing ``hazard``."""

    position: Position
    variant: Int[Tensor, "..."]
    hazard: Hazard | None


class OpenState(NamedTuple):
    """What one draw hands to the next: the imputed ``files``, and the rounds of imputation so far."""

    files: Completed
    turn: Int[Tensor, ""]


class NewFiles(NamedTuple):
    """Files that are known only by their covariates. Those of one accident are neighbours.

    Attributes:
        values: The covariates.
        lead: Each file's coverage where claims have one each, and otherwise zero.
        rank: Its place within its accident.
        claimants: The number of its accident's files, or 0 for padding.
    """

    values: Float[Tensor, "variables files"]
    lead: Int[Tensor, "files"]
    rank: Int[Tensor, "files"]
    claimants: Int[Tensor, "files"]

    @property
    def first(self) -> Int[Array, "files"]:
        """The place of the first file of each file's accident."""
        return jnp.arange(len(self.rank), dtype=jnp.int32) - self.rank


class Newcomers(NamedTuple):
    """The files of unreported claims: where their payments go, and their covariates."""

    places: Places
    files: NewFiles


class _Donors(NamedTuple):
    """What the reported files lend to unreported ones."""

    values: Floats
    lead: Ints
    first_file: Ints  # of each claim, and then the number of files


def advance(key: Key, parameters: DrawParameters, state: OpenState, data: Future, rounds: Int[Array, ""]) -> OpenState:
    """Impute the open files again, for so many ``rounds``, under the next draw's parameters."""
    covariates_key, files_key = streams.split(key)
    structure = data.structure._replace(hazard=parameters.hazard)
    position = parameters.position
    files = state.files
    turn = jnp.asarray(state.turn)
    shares = data.shares
    if shares is not None:
        shares = shares.variant(parameters.variant)
    if data.book.missing is not None:
        files, _ = data.book.impute_covariates(covariates_key, structure, position, files, shares is not None)
    files = impute_open(files_key, structure, data.book, position, shares, files, turn, rounds)
    return OpenState(files, turn + rounds)


def outstanding(files: Completed, data: Future) -> Float[Array, "coverages open_files"]:
    """Return what each open file has still to pay, in the model's unit of money, and zero for padding."""
    assert data.book.open is not None
    present = take(data.structure.kinds.masks, jnp.asarray(files.pattern))
    by_place = Latent(files.log_amount, present, files.log_life).outstanding(data.book.open.owed)
    return jnp.where(data.source >= 0, take(by_place, jnp.maximum(data.source, 0)), 0.0)


def _normal_scores(key: Key, parameters: Parameters, new: NewFiles) -> Float[Array, "coverages files"]:
    """Draw normal scores with the copula's correlations, within and between the files of each accident."""
    shape = (len(parameters.within), len(new.rank))
    noise = jnp.linalg.cholesky(parameters.within) @ normal.draw(key, shape)
    first = new.first
    claimants = jnp.maximum(new.claimants, 1)
    sums = jnp.zeros(noise.T.shape).at[first].add(noise.T, mode="promise_in_bounds").T
    mean = take(sums, first) / claimants
    # Gamma has one eigenvalue for an accident's mean and one for the rest, which serves a negative gamma too.
    variance_of_rest = 1 - parameters.between
    variance_of_mean = jnp.maximum(1 + (claimants - 1) * parameters.between, 0)
    return jnp.sqrt(variance_of_rest) * (noise - mean) + jnp.sqrt(variance_of_mean) * mean


def draw_files(
    key: Key, structure: Structure, drawn: DrawParameters, new: NewFiles
) -> tuple[Float[Array, "coverages files"], Float[Array, "files"]]:
    """Draw new files' ultimates, in the model's unit of money, and their log lives: steps 3 to 5 of section 6.2."""
    position = drawn.position
    uniform_key, scores_key, scale_key = streams.split(key, 3)
    family = structure.family
    count = len(new.rank)
    x = jnp.asarray(columns(structure.slots, new.values))
    parameters = family.parameters(position.amounts)
    for_pattern, for_life = streams.uniform(uniform_key, (2, count))
    log_life = None
    if drawn.hazard is not None:
        log_life = jnp.asarray(drawn.hazard.draw(for_life, x))
        x = jnp.asarray(structure.with_life(x, log_life))
    pattern = pick(for_pattern, structure.kinds.log_chances(position.kinds, x, new.lead))
    present = take(structure.kinds.masks, pattern)

    # The files of an accident share the random scale that turns normal scores into t scores.
    scores = _normal_scores(scores_key, parameters, new)
    gammas = gamma(scale_key, jnp.full(count, family.law.degrees / 2))
    precision = take(gammas, new.first) * 2 / family.law.degrees
    log_amount = family.margins(parameters, x).quantiles().of_all(scores / jnp.sqrt(precision))
    ultimates = jnp.where(present, jnp.exp(log_amount), 0.0)
    if log_life is None:
        assert position.closing is not None
        log_life = structure.closing(position.closing, x).draw(for_life, total(ultimates), present)
    return ultimates, log_life


def payments(
    key: Key,
    parameters: DrawParameters,
    state: OpenState,
    data: Future,
    new: tuple[Newcomers, Bool[Array, "files"]] | None,
    prices: PricePath | None,
) -> list[Payments]:
    """Date one draw's payments: the open files', and those of any ``new`` files that are flagged as no padding."""
    open_key, ultimates_key, new_key = streams.split(key, 3)
    log_life = take(state.files.log_life, jnp.maximum(data.source, 0))
    of_open = dated(open_key, data.pattern, OPEN, data.places, outstanding(state.files, data), log_life, prices)
    if new is None:
        return [of_open]
    newcomers, live = new
    ultimates, log_life = draw_files(ultimates_key, data.structure, parameters, newcomers.files)
    places = newcomers.places._replace(first=newcomers.files.first)
    of_new = dated(new_key, data.pattern, UNREPORTED, places, jnp.where(live, ultimates, 0.0), log_life, prices)
    return [of_open, of_new]


@dataclass(frozen=True)
class MultilevelOutlook:
    """A fitted model, as the shared simulator of ultimates takes it."""

    problem: Problem
    posterior: Posterior

    advance = staticmethod(advance)
    payments = staticmethod(payments)

    @cached_property
    def data(self) -> Future:
        """The open files, and all else that no draw changes."""
        problem = self.problem
        files = problem.files
        layout = problem.open_layout
        rows = np.flatnonzero(files.is_open)
        size = bucket(len(rows), 64, 512)
        first = None
        if len(layout.groups.of_further):
            claim = files.claim[rows]
            first = padded(np.searchsorted(claim, claim).astype(np.int32), size)
        return Future(
            structure=problem.structure,
            book=problem.accidents(layout, with_open=True),
            shares=problem.shares.with_variants if problem.shares else None,
            pattern=Pattern.of(files),
            places=open_places(files, rows, size)._replace(first=first),
            source=padded(problem.place_of_files(layout)[rows], size, -1),
        )

    @property
    def start(self) -> OpenState:
        """The open files as the fit left them."""
        return OpenState(self.problem.open_layout.place(self.posterior.files), np.zeros((), np.int32))

    @property
    def rounds(self) -> int:
        """The rounds of imputation between one draw and the next."""
        return self.problem.settings.rounds or default_rounds(int(self.problem.files.is_open.sum()))

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> DrawParameters:
        """Return the parameters of draws ``numbers`` of ``out_of``, spread evenly along the chains."""
        return DrawParameters(
            position=spread_along(self.posterior.flat, numbers, out_of),
            variant=variant_of_draws(self.problem.shares, numbers, out_of),
            hazard=spread_along(self.posterior.hazard, numbers, out_of),
        )

    @cached_property
    def _donors(self) -> _Donors:
        files = self.problem.files
        first_file = np.searchsorted(files.claim, np.arange(len(files.book) + 1))
        return _Donors(self.posterior.completed_values(self.problem), leads(files), first_file)

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Newcomers]:
        """Give each unreported claim a copy of its donor's files, and return the draw of each file beside them."""
        donors = self._donors
        claimants = np.diff(donors.first_file)[unreported.donor]
        claim = np.repeat(np.arange(len(claimants)), claimants)
        rank = np.arange(len(claim)) - (np.cumsum(claimants) - claimants)[claim]
        by_file = Unreported._make(by_claim[claim] for by_claim in unreported)
        donor_file = donors.first_file[by_file.donor] + rank
        files = NewFiles(
            values=donors.values[:, donor_file],
            lead=donors.lead[donor_file],
            rank=rank.astype(np.int32),
            claimants=claimants[claim].astype(np.int32),
        )
        return by_file.draw, Newcomers(new_places(self.problem.files, by_file), files)
