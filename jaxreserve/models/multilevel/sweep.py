"""The Metropolis-within-Gibbs sweep: impute what is missing or still open, then update each block of parameters."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.multilevel import amounts, kinds
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Part, Position, Structure
from jaxreserve.models.multilevel.open_files import impute_open
from samplers.distributions.matrices import invert
from samplers.kernel import Kernel, Key, block, gibbs
from samplers.metropolis import Acceptance, Langevin, RandomWalk, TrustingIndependence, Walker
from samplers.optimize import LogDensity


class Data(NamedTuple):
    """What the sweep keeps fixed.

    Attributes:
        structure: The fixed parts of the model.
        book: All the fitted accidents.
        open_book: Those with an open file, or None if open files are not imputed.
        part: Where those lie in ``book``.
        shares: The paid-share model, under that treatment.
    """

    structure: Structure
    book: Accidents
    open_book: Accidents | None
    part: Part | None
    shares: Shares | None


class State(NamedTuple):
    """The state of one chain.

    Attributes:
        kinds: The coefficients of types and expenses.
        amounts: The parameters of the margins and the copula.
        scales: The nuisance scales of the correlation prior.
        closing: The closing model's parameters. They are None unless it is a part of the likelihood.
        files: What the files are imputed to have.
        turn: The rounds of imputation so far.
        x: The columns of the completed covariates. It is None between sweeps.
    """

    kinds: Walker
    amounts: Walker
    scales: Walker
    closing: Walker | None
    files: Completed
    turn: Int[Tensor, ""]
    x: Float[Tensor, "columns files"] | None = None

    @property
    def position(self) -> Position:
        """The parameters of the three regressions."""
        of_closing = None if self.closing is None else self.closing.position
        return Position(self.kinds.position, self.amounts.position, of_closing)


class Recorded(NamedTuple):
    """What is kept of a sweep: the parameters, and the sum of the blocks' log densities."""

    position: Position
    log_density: Float[Tensor, "..."]


def record(state: State, data: Data) -> Recorded:
    """Take from a state what is kept as a draw."""
    log_density = state.kinds.log_density + state.amounts.log_density
    if state.closing is not None:
        log_density += state.closing.log_density
    return Recorded(state.position, log_density)


def _covariates_step(key: Key, state: State, data: Data) -> tuple[State, Acceptance | None]:
    """Impute any missing covariates, and make the columns that the later steps share."""
    book = data.book
    if book.missing is None:
        return state._replace(x=book.x), None
    with_lives = state.closing is not None
    files, info = book.impute_covariates(key, data.structure, state.position, state.files, with_lives)
    x = lax.optimization_barrier(book.covariates(data.structure, files))
    return state._replace(files=files, x=x), info


def _open_files_step(rounds: int, key: Key, state: State, data: Data) -> tuple[State, None]:
    """Impute the open files, working only on the accidents that have one."""
    assert data.open_book is not None and data.part is not None
    part = data.part.of(state.files, data.open_book.weight)
    turn = jnp.asarray(state.turn)
    part = impute_open(key, data.structure, data.open_book, state.position, data.shares, part, turn, rounds)
    files = lax.optimization_barrier(data.part.into(state.files, part))
    return state._replace(files=files), None


def _scales_step(key: Key, state: State, data: Data) -> tuple[State, object]:
    """Update the nuisance scales of the correlation prior."""
    family = data.structure.family
    within = family.parameters(state.amounts.position).within
    inverse, _ = invert(within[..., None])
    given = amounts.ScalesData(family.degrees, inverse[..., 0] * family.centre)
    scales, info = RandomWalk(amounts.scales_log_posterior, moves=3)(key, state.scales, given)
    # The amounts' density is kept up to date, for a kernel that does not take it afresh.
    change = scales.log_density - amounts.scales_log_posterior(state.scales.position, given)
    updated = state.amounts._replace(log_density=state.amounts.log_density + change)
    return state._replace(scales=scales, amounts=updated), info


def _matrix(state: State, data: Data) -> Tensor:
    assert state.x is not None
    return data.structure.with_life(state.x, state.files.log_life)


def _kinds_data(state: State, data: Data) -> kinds.Typed:
    return data.book.typed(data.structure, state.files, _matrix(state, data))


def _amounts_data(state: State, data: Data) -> amounts.Amounts:
    return data.book.amounts(data.structure, state.files, _matrix(state, data), state.scales.position)


def _closing_data(state: State, data: Data) -> closing.Lives:
    assert state.x is not None
    return data.book.lives(data.structure, state.files, state.x)


def _regression_kernel(log_posterior: LogDensity, whole: bool) -> Kernel:
    if whole:
        return TrustingIndependence(log_posterior)
    return Langevin(log_posterior, widest=2.5, leaps=2)  # a wide turn makes the most of each imputation


@dataclass(frozen=True)
class Sweep:
    """The model's kernel.

    Attributes:
        whole_kinds: Whether the types' block is proposed whole from a fixed normal distribution. That suits a block
            whose data are fixed, and whose posterior is close to normal.
        whole_amounts: The same for the amounts' block.
        rounds: The rounds of imputing open files in each sweep.
    """

    whole_kinds: bool = False
    whole_amounts: bool = False
    rounds: int = 1

    def steps(self, state: State, data: Data) -> dict[str, Kernel]:
        """List the steps that this state and these data need, by name and in order."""
        kinds_kernel = _regression_kernel(kinds.log_posterior, self.whole_kinds)
        amounts_kernel = _regression_kernel(amounts.log_posterior, self.whole_amounts)
        steps: dict[str, Kernel] = {"covariates": _covariates_step}
        if data.open_book is not None:
            steps["open_files"] = partial(_open_files_step, self.rounds)
        steps["kinds"] = block("kinds", kinds_kernel, _kinds_data)
        steps["amounts"] = block("amounts", amounts_kernel, _amounts_data)
        steps["scales"] = _scales_step
        if state.closing is not None:
            steps["closing"] = block("closing", Langevin(closing.log_posterior), _closing_data)
        return steps

    def __call__(self, key: Key, state: State, data: Data) -> tuple[State, object]:
        """Take one sweep, and return the new state with each step's diagnostics."""
        state, info = gibbs(**self.steps(state, data))(key, state, data)
        return state._replace(turn=state.turn + self.rounds, x=None), info
