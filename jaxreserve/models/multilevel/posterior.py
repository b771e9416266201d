"""Starts the chains at each block's mode, finds it again once they have imputed, and runs them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.models.multilevel import amounts, kinds
from jaxreserve.models.multilevel.accidents import Completed, Position
from jaxreserve.models.multilevel.problem import Problem
from jaxreserve.models.multilevel.sweep import Data, State, Sweep, record
from jaxreserve.records import stored_as
from jaxreserve.seeds import Seeds, Stream
from samplers import sample, stack
from samplers.metropolis import walkers
from samplers.optimize import Laplace, averaged, find_mode
from samplers.programs import cores, in_threads

PILOT_STEPS = 25
CLOSE_TO_NORMAL = 1.0


@stored_as("multilevel posterior")
@dataclass(frozen=True)
class Posterior:
    draws: Position  # arrays are (chains, draws, parameters)
    files: Completed  # by file, as one chain left them

    @property
    def flat(self) -> Position:
        return jax.tree.map(lambda own: own.reshape(own.shape[0] * own.shape[1], own.shape[2]), self.draws)


def _block_data(data: Data, files: Completed, is_open: Any) -> Position:
    book, structure = data.book, data.structure
    x = book.matrix(structure, files).astype(float)
    return Position(
        book.typed(structure, files, x),
        book.amounts(structure, files, x, np.zeros(len(structure.family.centre))),
        book.lives(structure, files, x)._replace(is_open=is_open),
    )


def _modes(given: Position, near: Position | None = None, rounds: int = 4) -> Position:
    def of_kinds() -> Laplace:
        start = given.kinds.starting_point() if near is None else near.kinds.mode
        return find_mode(kinds.log_posterior, start, given.kinds, curvature=given.kinds.curvature, tolerance=0.02)

    def of_amounts() -> Laplace:
        start, scale = given.amounts.starting_point() if near is None else near.amounts[:2]
        return find_mode(amounts.log_posterior, start, given.amounts, scale=scale, tolerance=0.02, rounds=rounds)

    def of_closing() -> Laplace:
        start, scale = closing.starting_point(given.closing) if near is None else near.closing[:2]
        return find_mode(closing.log_posterior, start, given.closing, scale=scale, tolerance=0.02, rounds=rounds)

    found = list(in_threads(lambda task: task(), [of_amounts, of_kinds, of_closing], cores()))
    return Position(found[1], found[0], found[2])


def _start(modes: Position, files: Completed, data: Data, seeds: Seeds) -> State:
    chains, size = len(files.pattern), len(data.structure.family.centre)
    scales = Laplace(np.zeros(size), np.eye(size) / np.sqrt(2 * data.structure.family.degrees), 0.0, True)
    starts = [
        walkers(own, chains, seeds.words(Stream.BLOCK_STARTS + n))
        for n, own in enumerate([modes.kinds, modes.amounts, scales, modes.closing])
    ]
    return State(starts[0], starts[1], starts[2], starts[3] if data.shares else None, files, np.zeros(chains, np.int32))


def prepare(problem: Problem, chains: int, seeds: Seeds) -> tuple[Sweep, State, Data, Position]:
    """The sweep, its starting points and data, and the modes."""
    data, layout = problem.data(), problem.fitted_layout
    guess = layout.place(problem.guess())
    # Without imputed lives, the closing model only dates payments, and takes open files' lives as censored.
    censored = layout.place(problem.files.is_open) & (data.shares is None)
    ages = np.where(censored, layout.place(problem.owed.log_age), guess.log_life)
    given = _block_data(data, guess._replace(log_life=ages), censored)
    imputes = data.open_book is not None or data.book.missing is not None
    modes = _modes(given, rounds=1 if imputes else 4)  # a rough curvature serves the pilot
    state = _start(modes, stack([guess] * chains), data, seeds)
    if not imputes:
        blocks: Any = zip((kinds.log_posterior, amounts.log_posterior), modes, given, strict=False)
        bulks, spreads = zip(*(averaged(*block) for block in blocks), strict=True)
        sweep = Sweep(*(spread < CLOSE_TO_NORMAL for spread in spreads))
        return sweep, _start(Position(bulks[0], bulks[1], modes.closing), state.files, data, seeds), data, modes
    sweep = Sweep(rounds=2 if data.shares else 1)  # types and lives, which only that model redraws, move more slowly
    pilot = sample(
        sweep,
        state,
        data,
        seed=seeds.words(Stream.PILOT_CHAINS),
        warmup=0,
        draws=PILOT_STEPS,
        chunk=PILOT_STEPS,
        record=record,
    )
    imputed = jax.tree.map(lambda own: own[0], pilot.state.files)
    modes = _modes(
        _block_data(data, imputed._replace(log_life=np.where(censored, ages, imputed.log_life)), censored), modes, 1
    )
    return sweep, _start(modes, pilot.state.files, data, seeds), data, modes


def monitored(draws: tuple[Position, Floats]) -> Floats:
    return np.concatenate([*jax.tree.leaves(draws[0]), draws[1][..., None]], axis=-1)


def sample_posterior(problem: Problem, fitting: Fitting) -> Posterior:
    sweep, state, data, modes = prepare(problem, problem.settings.chains, fitting.seeds)
    options = fitting.chain_options("types and amounts", Stream.MAIN_BLOCK)
    run = sample(sweep, state, data, chunk=PILOT_STEPS, record=record, monitor=monitored, **options)
    fitting.sampled("types and amounts", run, run.draws[1])
    draws = run.draws[0]
    if draws.closing is None:
        shape = draws.amounts.shape[:2]
        lives = modes.closing.draws(fitting.seeds.generator(Stream.LIVES), shape[0] * shape[1])
        draws = draws._replace(closing=lives.reshape(*shape, -1))
    return Posterior(draws, problem.by_file(jax.tree.map(lambda own: own[0], run.state.files)))
