"""Starts the chains at each block's mode, finds it again once they have imputed, and runs them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxreserve.arrays import Bools, Floats
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.regression.selection import pinned
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.hazard import Hazard
from jaxreserve.model_parts.ultimates.hazard_sampling import sample_hazard
from jaxreserve.models.multilevel import amounts, kinds
from jaxreserve.models.multilevel.accidents import Completed, Position
from jaxreserve.models.multilevel.problem import Problem
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.models.multilevel.sweep import Data, Recorded, State, Sweep, record
from jaxreserve.records import stored_as
from jaxreserve.seeds import Seeds, Stream
from samplers import sample, stack
from samplers.metropolis import Walker, walkers
from samplers.optimize import Laplace, averaged, find_mode
from samplers.programs import cores, in_threads

PILOT_STEPS = 25  # sweeps before the modes are found again; the main run's chunks match, to share its program
CLOSE_TO_NORMAL = 1.0  # the spread of the log density around its normal approximation that allows whole proposals
_MODE_TOLERANCE = 0.02  # a mode only starts the chains and shapes their proposals
_BLOCK_NAME = "types and amounts"


@stored_as("multilevel posterior")
@dataclass(frozen=True)
class Posterior:
    """What the chains leave.

    Attributes:
        draws: The parameters, as arrays of shape (chains, draws, parameters).
        files: The book's files in its order, as the first chain last imputed them.
        hazard: Draws of the closing hazard, where the life is a covariate of the cost.
    """

    draws: Position
    files: Completed
    hazard: Hazard | None = None

    @property
    def flat(self) -> Position:
        """The parameters, chain after chain, as arrays of shape (draws, parameters)."""

        def joined(by_chain: Floats) -> Floats:
            chains, draws, parameters = by_chain.shape
            return by_chain.reshape(chains * draws, parameters)

        return jax.tree.map(joined, self.draws)

    def completed_values(self, problem: Problem) -> Floats:
        """Return the files' covariates, of shape (variables, files), with any missing ones as last imputed."""
        return problem.values if self.files.values is None else np.asarray(self.files.values)


class Modes(NamedTuple):
    """The normal approximation of each block, given the files as they stand."""

    kinds: Laplace
    amounts: Laplace
    closing: Laplace | None


class Prepared(NamedTuple):
    """A sweep that is ready to run: the chains' starting ``state``, its ``data``, and the blocks' ``modes``."""

    sweep: Sweep
    state: State
    data: Data
    modes: Modes


class _BlockData(NamedTuple):
    kinds: kinds.Typed
    amounts: amounts.Amounts
    closing: closing.Lives | None


def _block_data(data: Data, files: Completed, censored: Bools, log_age: Floats) -> _BlockData:
    """Gather each block's data on the host. The ``censored`` files' lives are known only to exceed their ages."""
    book = data.book
    structure = data.structure
    files = files._replace(log_life=np.where(censored, log_age, files.log_life))
    x = book.matrix(structure, files).astype(float)
    lives = book.lives(structure, files, x)._replace(is_open=censored) if structure.spline is None else None
    return _BlockData(
        kinds=book.typed(structure, files, x),
        amounts=book.amounts(structure, files, x, np.zeros(len(structure.family.centre))),
        closing=lives,
    )


def _modes(given: _BlockData, rounds: int, near: Modes | None = None) -> Modes:
    """Find the blocks' modes side by side, from scratch or from earlier ones."""

    def of_kinds() -> Laplace:
        start = given.kinds.starting_point() if near is None else near.kinds.mode
        curvature = given.kinds.curvature
        return find_mode(kinds.log_posterior, start, given.kinds, curvature=curvature, tolerance=_MODE_TOLERANCE)

    def of_amounts() -> Laplace:
        start, scale = given.amounts.starting_point() if near is None else (near.amounts.mode, near.amounts.factor)
        return find_mode(
            amounts.log_posterior, start, given.amounts, scale=scale, tolerance=_MODE_TOLERANCE, rounds=rounds
        )

    def of_closing() -> Laplace | None:
        if given.closing is None:
            return None
        earlier = None if near is None else near.closing
        start, scale = closing.starting_point(given.closing) if earlier is None else (earlier.mode, earlier.factor)
        return find_mode(
            closing.log_posterior, start, given.closing, scale=scale, tolerance=_MODE_TOLERANCE, rounds=rounds
        )

    tasks: list[Callable[[], Laplace | None]] = [of_amounts, of_kinds, of_closing]
    amounts_mode, kinds_mode, closing_mode = in_threads(lambda task: task(), tasks, cores())
    assert amounts_mode is not None and kinds_mode is not None
    return Modes(kinds_mode, amounts_mode, closing_mode)


def _start(modes: Modes, files: Completed, data: Data, seeds: Seeds) -> State:
    """Scatter the chains around the modes. ``files`` leads with the chain."""
    chains = len(files.pattern)
    family = data.structure.family
    coverages = len(family.centre)
    scales = Laplace(np.zeros(coverages), np.eye(coverages) / np.sqrt(2 * family.degrees), 0.0, True)

    def around(laplace: Laplace, block: int) -> Walker:
        return walkers(laplace, chains, seeds.words(Stream.BLOCK_STARTS + block)).lean()

    return State(
        kinds=around(modes.kinds, 0),
        amounts=around(modes.amounts, 1),
        scales=around(scales, 2),
        closing=around(modes.closing, 3) if data.shares and modes.closing is not None else None,
        files=files,
        turn=np.zeros(chains, np.int32),
    )


def _of_first_chain(files: Completed) -> Completed:
    return jax.tree.map(lambda by_chain: by_chain[0], files)


def prepare(problem: Problem, chains: int, seeds: Seeds) -> Prepared:
    """Choose the sweep's kernels, and start so many chains near the posterior's bulk."""
    data = problem.data()
    layout = problem.fitted_layout
    guess = layout.place(problem.guess())
    guesses = stack([guess] * chains)
    # Without imputed lives, the closing model only dates payments, and takes open files' lives as censored.
    censored = layout.place(problem.files.is_open) & (data.shares is None)
    log_age = layout.place(np.asarray(problem.owed.log_age))
    given = _block_data(data, guess, censored, log_age)

    if data.open_book is None and data.book.missing is None:
        modes = _modes(given, rounds=4)
        kinds_bulk, kinds_spread = averaged(kinds.log_posterior, modes.kinds, given.kinds)
        amounts_bulk, amounts_spread = averaged(amounts.log_posterior, modes.amounts, given.amounts)
        sweep = Sweep(whole_kinds=kinds_spread < CLOSE_TO_NORMAL, whole_amounts=amounts_spread < CLOSE_TO_NORMAL)
        bulks = modes._replace(kinds=kinds_bulk, amounts=amounts_bulk)
        return Prepared(sweep, _start(bulks, guesses, data, seeds), data, modes)

    modes = _modes(given, rounds=1)  # a rough curvature serves the pilot
    sweep = Sweep(rounds=2 if data.shares else 1)  # types and lives, which only that model redraws, move more slowly
    pilot = sample(
        sweep,
        _start(modes, guesses, data, seeds),
        data,
        seed=seeds.words(Stream.PILOT_CHAINS),
        warmup=0,
        draws=PILOT_STEPS,
        chunk=PILOT_STEPS,
        stream=0,  # or the random numbers would depend on the starts, and so on the unit of money
        warn=False,  # only the imputed values are kept
        record=record,
    )
    given = _block_data(data, _of_first_chain(pilot.state.files), censored, log_age)
    modes = _modes(given, rounds=1, near=modes)
    return Prepared(sweep, _start(modes, pilot.state.files, data, seeds), data, modes)


def _monitored(draws: Recorded) -> Floats:
    """Diagnose every parameter, and the log density."""
    return np.concatenate([*jax.tree.leaves(draws.position), draws.log_density[..., None]], axis=-1)


def _closing_hazard(problem: Problem, fitting: Fitting[MultilevelSettings]) -> Hazard | None:
    """Sample the hazard, if the model has one. Ages alone show it, so it needs no other part of the model."""
    if problem.structure.spline is None:
        return None
    x = columns(problem.design.slots, problem.guessed_values()).astype(float)
    prior_sd = pinned(np.full(len(x), problem.settings.coefficient_sd), problem.selection.mask("life"))
    return sample_hazard(fitting, problem.files, x, prior_sd)


def sample_posterior(problem: Problem, fitting: Fitting[MultilevelSettings]) -> Posterior:
    """Run the chains until they agree, and give their diagnostics to ``fitting``."""
    hazard = _closing_hazard(problem, fitting)
    sweep, state, data, modes = prepare(problem.with_hazard(hazard), problem.settings.chains, fitting.seeds)
    options = fitting.chain_options(_BLOCK_NAME, Stream.MAIN_BLOCK)
    run = sample(sweep, state, data, chunk=PILOT_STEPS, record=record, monitor=_monitored, **options)
    fitting.sampled(_BLOCK_NAME, run, run.draws.log_density)
    draws = run.draws.position
    if draws.closing is None and modes.closing is not None:
        chains, length, _ = draws.amounts.shape
        lives = modes.closing.draws(fitting.seeds.generator(Stream.LIVES), chains * length)
        draws = draws._replace(closing=lives.reshape(chains, length, -1))
    return Posterior(draws, problem.by_file(_of_first_chain(run.state.files)), hazard)
