"""The Metropolis-within-Gibbs sweep."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jax import lax

from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.multilevel import amounts, kinds
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Part, Position, Structure
from jaxreserve.models.multilevel.open_files import impute_open
from samplers.distributions.matrices import invert
from samplers.kernel import Kernel, Key, block, gibbs
from samplers.metropolis import Independence, Langevin, RandomWalk, Walker


class Data(NamedTuple):
    structure: Structure
    book: Accidents
    open_book: Accidents | None  # the accidents with an open file, where those are imputed
    part: Part | None
    shares: Shares | None


class State(NamedTuple):
    kinds: Walker
    amounts: Walker
    scales: Walker  # of the correlation prior
    closing: Walker | None  # only the paid-share model has lives in its likelihood
    files: Completed
    turn: Any
    x: Any = None  # within a sweep: the matrix of the completed covariates

    @property
    def position(self) -> Position:
        return Position(self.kinds.position, self.amounts.position, self.closing and self.closing.position)


def record(state: State, data: Data) -> tuple[Position, Any]:
    log_density = state.kinds.log_density + state.amounts.log_density
    return state.position, log_density + (state.closing.log_density if state.closing else 0.0)


def covariates_step(key: Key, state: State, data: Data) -> tuple[State, Any]:
    if data.book.missing is None:
        return state._replace(x=data.book.x), None
    files, info = data.book.impute_covariates(
        key, data.structure, state.position, state.files, state.closing is not None
    )
    return state._replace(files=files, x=lax.optimization_barrier(data.book.matrix(data.structure, files))), info


def open_files_step(rounds: int, key: Key, state: State, data: Data) -> tuple[State, None]:
    assert data.open_book is not None and data.part is not None
    part = data.part.of(state.files, data.open_book.weight)
    part = impute_open(key, data.structure, data.open_book, state.position, data.shares, part, state.turn, rounds)
    return state._replace(files=lax.optimization_barrier(data.part.into(state.files, part))), None


def scales_step(key: Key, state: State, data: Data) -> tuple[State, Any]:
    """The amounts' density is kept up to date, for a kernel that does not take it afresh."""
    family = data.structure.family
    given = (
        family.degrees,
        family.centre * invert(family.parameters(state.amounts.position).within[..., None])[0][..., 0],
    )
    scales, info = RandomWalk(amounts.scales_log_posterior, moves=3)(key, state.scales, given)
    change = scales.log_density - amounts.scales_log_posterior(state.scales.position, given)
    return state._replace(
        scales=scales, amounts=state.amounts._replace(log_density=state.amounts.log_density + change)
    ), info


@dataclass(frozen=True)
class Sweep:
    """A block whose data are fixed, and whose posterior is close to normal, is proposed ``whole`` from its mode."""

    whole_kinds: bool = False
    whole_amounts: bool = False
    rounds: int = 1  # of imputing open files

    def steps(self, state: State, data: Data) -> dict[str, Kernel]:
        def kernel(log_posterior: Any, whole: bool) -> Kernel:
            if whole:
                return Independence(log_posterior, fixed_target=True)
            return Langevin(log_posterior, widest=2.5, leaps=2)  # a wide turn makes the most of each imputation

        steps: dict[str, Kernel] = {
            "covariates": covariates_step,
            "open_files": partial(open_files_step, self.rounds),
            "kinds": block(
                "kinds",
                kernel(kinds.log_posterior, self.whole_kinds),
                lambda s, d: d.book.typed(d.structure, s.files, s.x),
            ),
            "amounts": block(
                "amounts",
                kernel(amounts.log_posterior, self.whole_amounts),
                lambda s, d: d.book.amounts(d.structure, s.files, s.x, s.scales.position),
            ),
            "scales": scales_step,
            "closing": block(
                "closing", Langevin(closing.log_posterior), lambda s, d: d.book.lives(d.structure, s.files, s.x)
            ),
        }
        needed = {"open_files": data.open_book is not None, "closing": state.closing is not None}
        return {name: step for name, step in steps.items() if needed.get(name, True)}

    def __call__(self, key: Key, state: State, data: Data) -> tuple[State, Any]:
        state, info = gibbs(**self.steps(state, data))(key, state, data)
        return state._replace(turn=state.turn + self.rounds, x=None), info
