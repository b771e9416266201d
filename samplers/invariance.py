"""A test that a kernel leaves its posterior invariant, which needs no burn-in and no known answer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from samplers import two_samples
from samplers.arguments import require_between, require_count, require_function
from samplers.constraints import Constrained
from samplers.distributions import streams
from samplers.kernel import Kernel, like_start, take_step
from samplers.laplace import Laplace
from samplers.metropolis import Independence, Langevin, RandomWalk
from samplers.names import by_name, element_names, with_parameters
from samplers.nuts import NUTS
from samplers.positions import Form, as_position, ravel
from samplers.programs import compiled
from samplers.walker import Walker

Draw: TypeAlias = Callable[[np.random.Generator], tuple[PyTree, PyTree]]
Measure: TypeAlias = Callable[[PyTree, PyTree], PyTree]
_Columns: TypeAlias = dict[str, Float[np.ndarray, "replicates"]]

_LOG_LIKELIHOOD = "log likelihood"
_FEWEST_REPLICATES = 200  # below this, the tests' normal limits are not to be trusted
_PILOT_SHARE = 4  # the pilot sample, which shapes proposals and regressions, is this many times smaller
_MOST_PAIRED = 12  # quantities whose products are compared, since the pairs grow as the square
_MOST_FEATURES = 40  # numbers of the data that the quantities are regressed on, besides each array's sum
_LEAST_MOVED = 0.05  # of the replicates in which a fresh draw would differ; a quantity that moves less is stuck
_FEWEST_DIFFERENT = 100  # such replicates, for that to be judged
_LISTED = 8  # failures in a message


@dataclass(frozen=True)
class Invariance:
    """What ``check_invariance`` found. It is true if the kernel passed, so it can be asserted.

    Attributes:
        failures: What is wrong, under the name of each quantity that shows it, with the surest first.
        p_value: The least p-value times their number. A right kernel has it under ``level`` at most that often.
        p_values: That of each quantity by itself.
        moved: For each quantity, the share of the replicates in which it changed.
    """

    failures: dict[str, str]
    p_value: float
    p_values: dict[str, float] = field(repr=False)
    moved: dict[str, float] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"Passed: {len(self.p_values)} quantities kept their distribution (p = {self.p_value:.2g})."
        lines = [f"  {name} {reason}" for name, reason in self.failures.items()]
        more = [f"  and {len(lines) - _LISTED} more."] if len(lines) > _LISTED else []
        return "\n".join(["Failed:", *lines[:_LISTED], *more])


class _Joint(NamedTuple):
    """Draws of states and their data. Every array leads with the replicate."""

    state: PyTree
    data: PyTree


def _is_numbers(part: object) -> bool:
    """Whether a part of a draw is a list of plain numbers, which counts as one array."""
    return isinstance(part, list) and all(isinstance(entry, int | float) for entry in part)


def _pair(draw: Draw, rng: np.random.Generator) -> tuple[PyTree, PyTree]:
    """One state and its data."""
    pair = draw(rng)
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError(f"draw must return (state, data), not {pair!r:.60}. With no data, return state, None.")
    return pair[0], pair[1]


def _joint_draws(draw: Draw, rng: np.random.Generator, count: int) -> _Joint:
    """Call ``draw`` many times, and stack what it gives."""
    pairs = [_pair(draw, rng) for _ in range(count)]
    return _Joint(*jax.tree.map(lambda *leaves: np.array(leaves), *pairs, is_leaf=_is_numbers))


def _with_walkers(kernel: Kernel, draw: Draw, rng: np.random.Generator) -> Draw:
    """Put plain positions on walkers, for a kernel that needs them. Their proposals have the spread of the prior."""
    if not isinstance(kernel, RandomWalk | Independence | Langevin | NUTS) or isinstance(_pair(draw, rng)[0], Walker):
        return draw
    density = kernel.log_density
    constraints = density.constraints if isinstance(density, Constrained) else None

    def free(position: PyTree) -> PyTree:
        if isinstance(density, Constrained) and isinstance(position, dict):
            return density.at(**position).free_vector
        return as_position(position)

    positions = [free(draw(rng)[0]) for _ in range(_FEWEST_REPLICATES)]
    lower, median, upper = np.quantile([ravel(position) for position in positions], [0.16, 0.5, 0.84], axis=0)
    sd = np.where(upper > lower, (upper - lower) / 2, 1.0)
    normal = Laplace(Form.of(positions[0]).unravel(median), np.diag(sd), log_density=0.0, converged=True)
    walker = Walker.at(positions[0], normal)._replace(constraints=constraints)

    def draw_on_walker(rng: np.random.Generator) -> tuple[Walker, PyTree]:
        position, data = draw(rng)
        return walker._replace(position=free(position)), data

    return draw_on_walker


def _columns(tree: PyTree) -> _Columns:
    """Each scalar of a pytree whose arrays lead with the replicate, under a name such as ``slopes[2]``."""
    columns: _Columns = {}
    for name, leaf in by_name(tree).items():
        array = two_samples.rounded(np.asarray(leaf, float))
        columns.update(zip(element_names(name, array.shape[1:]), array.reshape(len(array), -1).T, strict=True))
    return columns


class _Experiment(NamedTuple):
    """The caller's functions, applied to all replicates at once."""

    kernel: Kernel
    steps: int
    log_likelihood: Measure | None
    statistics: Measure | None

    def _chain(self, words: Array, number: Int[Array, ""], state: PyTree, data: PyTree) -> PyTree:
        key = streams.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)

        def step(count: Int[Array, ""], state: PyTree) -> PyTree:
            stepped, _ = take_step("kernel", self.kernel, streams.fold_in(key, count), state, data)
            return like_start(state, stepped)

        return lax.fori_loop(0, self.steps, step, state)

    def runner(self, start: _Joint, rng: np.random.Generator) -> Callable[[PyTree], PyTree]:
        """Compile the chains. The result runs them on any data, from the same states and with the same keys."""
        count = len(jax.tree.leaves(start.state)[0])
        fixed = (rng.integers(2**32, size=2, dtype=np.uint32), np.arange(count), start.state)
        program = compiled(jax.vmap(self._chain, (None, 0, 0, 0)), (), *fixed, start.data).program
        return lambda data: jax.device_get(program(*fixed, data))

    def _measure(self, state: PyTree, data: PyTree) -> tuple[PyTree, dict[str, Array]]:
        parameters = with_parameters(state)
        quantities = parameters if self.statistics is None else self.statistics(parameters, data)
        if self.log_likelihood is None:
            return quantities, {}
        return quantities, {_LOG_LIKELIHOOD: jnp.sum(self.log_likelihood(parameters, data))}

    def measure(self, *samples: _Joint) -> list[_Columns]:
        """Take the quantities of several samples in one program, so that all are rounded alike."""
        pooled = jax.tree.map(lambda *arrays: np.concatenate(arrays), *samples)
        quantities, fit = jax.jit(jax.vmap(self._measure))(*pooled)
        columns = _columns(quantities) | _columns(fit)
        edges = np.cumsum([0, *(len(jax.tree.leaves(sample)[0]) for sample in samples)])
        parts = map(slice, edges[:-1], edges[1:])
        return [{name: column[part] for name, column in columns.items()} for part in parts]


def _features(samples: Sequence[_Joint]) -> Float[np.ndarray, "pooled features"]:
    """A constant, and the normal scores of the data that vary, for the samples one after another."""
    data = jax.tree.map(lambda *arrays: np.concatenate(arrays), *(sample.data for sample in samples))
    count = sum(len(jax.tree.leaves(sample)[0]) for sample in samples)
    arrays = [np.nan_to_num(np.asarray(leaf, float)).reshape(count, -1) for leaf in jax.tree.leaves(data)]
    varying = [array[:, (array != array[0]).any(axis=0)] for array in arrays]
    sums = [array.sum(axis=1) for array in varying if array.shape[1] > 1]
    singles = [column for array in varying for column in array.T][:_MOST_FEATURES]
    return np.column_stack([np.ones(count), *map(two_samples.normal_scores, [*sums, *singles])])


def _joint_p_values(
    after: _Columns, fresh: _Columns, pilot: _Columns, features: Float[np.ndarray, "pooled features"]
) -> Iterator[tuple[str, float]]:
    """Compare how the quantities go with the data and with each other, which their margins do not show."""
    compared = len(features) - len(next(iter(pilot.values())))
    names = [name for name in after if name != _LOG_LIKELIHOOD]
    scores = {
        name: two_samples.normal_scores(np.concatenate([after[name], fresh[name], pilot[name]])) for name in names
    }
    if features.shape[1] > 1:
        projection = np.linalg.pinv(features[compared:])
        for name, score in scores.items():
            residual = score[:compared] - features[:compared] @ (projection @ score[compared:])
            yield f"{name} given the data", two_samples.p_value(*np.split(two_samples.rounded(residual), 2))
    for first, second in combinations(names[:_MOST_PAIRED], 2):
        product = scores[first][:compared] * scores[second][:compared]
        yield f"{first} with {second}", two_samples.p_value(*np.split(product, 2))


def _lies_within(name: str, part: str) -> bool:
    """Whether a quantity is this part of the state, or some of it."""
    return name == part or name.startswith((f"{part}.", f"{part}["))


def _stuck(before: _Columns, fresh: _Columns, moved: dict[str, float], constant: Sequence[str]) -> dict[str, str]:
    """The quantities that hardly moved, though they should have."""
    failures = {}
    for name, share in moved.items():
        differs = before[name] != fresh[name]
        is_exempt = name == _LOG_LIKELIHOOD or any(_lies_within(name, part) for part in constant)
        if not is_exempt and differs.sum() >= _FEWEST_DIFFERENT and share < _LEAST_MOVED * differs.mean():
            failures[name] = (
                f"moved in only {share:.1%} of the replicates, which proves nothing. Take more steps, or name it in "
                "constant if the kernel is not meant to move it."
            )
    if not failures and not any(moved.values()):
        failures["the state"] = "never moved, which proves nothing."
    return failures


def _ignores_data(run: Callable[[PyTree], PyTree], start: _Joint, after: PyTree, other_data: PyTree) -> bool:
    """Whether the chains end just where they did when they are given other data."""

    def same(first: PyTree, second: PyTree) -> bool:
        pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    return not same(start.data, other_data) and same(with_parameters(after), with_parameters(run(other_data)))


def _varying_names(fresh: _Columns, after: _Columns, constant: Sequence[str]) -> list[str]:
    """The quantities that are worth comparing. Raise ValueError if the fresh draws are not fit to compare with."""
    for name, column in fresh.items():
        if np.isnan(column).any():
            raise ValueError(f"{name} is NaN in draws from the prior. Check draw, log_likelihood and statistics.")
    for part in constant:
        if not any(_lies_within(name, part) for name in fresh):
            raise ValueError(f"constant names {part!r}, which is none of the quantities: {list(fresh)}.")
    if all((column == column[0]).all() for column in fresh.values()):
        raise ValueError("draw gave the same state every time. Take all its random numbers from the rng it is given.")
    return [name for name, column in fresh.items() if (np.append(column, after[name]) != column[0]).any()]


def check_invariance(
    kernel: Kernel,
    draw: Draw,
    log_likelihood: Measure | None = None,
    *,
    statistics: Measure | None = None,
    constant: Sequence[str] = (),
    replicates: int = 4000,
    steps: int = 30,
    level: float = 1e-3,
    seed: int = 0,
) -> Invariance:
    """Test that a kernel leaves the posterior of its parameters as it is.

    This is the two-sample test of Gandy and Scott (2020), "Unit testing for MCMC and other Monte Carlo methods".
    Parameters that were drawn from the prior are a draw from the posterior of the data that were drawn from them. So
    after any number of steps, with no warm-up, they and their data must look like fresh draws. The test compares every
    scalar, its relation to the data, products of pairs, and the log-likelihood. A pass is evidence and not proof: a
    small model with weak data, in which the chains travel far, gives the most.

    Args:
        kernel: ``kernel(key, state, data) -> (state, info)``.
        draw: ``draw(rng)`` takes a NumPy generator, and gives ``(state, data)`` for one chain: parameters from the
            prior, and data given them. For ``RandomWalk``, ``Independence``, ``Langevin`` or ``NUTS`` the state may be
            a plain position, or the natural values by name for a ``Constrained`` density. Elsewhere, make a walker
            with ``Walker.at``.
        log_likelihood: ``log_likelihood(state, data)``, in JAX, where each walker is replaced by its parameters. It is
            the keenest sign of a kernel that misreads its data. Without it, a kernel that never reads them fails.
        statistics: ``statistics(state, data)``, likewise, gives a pytree of the quantities to compare. By default they
            are the whole state, so give this if the state holds padding, tuning or anything else that is no parameter.
        constant: The names of quantities that the kernel is not meant to move. Any other that stands still fails.
        replicates: How many chains to run.
        steps: The steps of each.
        level: The most chance that the comparisons, all together, fail a right kernel.
        seed: Seeds the draws and the chains.

    Returns:
        The verdict, which says what failed.

    Raises:
        TypeError: If an argument is of the wrong kind, or ``draw`` or ``kernel`` does not return a pair.
        ValueError: If a number is out of range, ``constant`` names no quantity, or the draws are NaN or all alike.
    """
    require_function("kernel", kernel, "key, state, data")
    require_function("draw", draw, "rng")
    for name, function in {"log_likelihood": log_likelihood, "statistics": statistics}.items():
        if function is not None:
            require_function(name, function, "state, data")
    require_count("replicates", replicates, least=_FEWEST_REPLICATES)
    require_count("steps", steps, least=1)
    require_between("level", level, 0, 1)
    constant = [constant] if isinstance(constant, str) else constant
    rng = np.random.default_rng(seed)
    experiment = _Experiment(kernel, steps, log_likelihood, statistics)

    with jax.enable_x64():
        draw = _with_walkers(kernel, draw, rng)
        start = _joint_draws(draw, rng, replicates)
        fresh_sample = _joint_draws(draw, rng, replicates)
        pilot_sample = _joint_draws(draw, rng, replicates // _PILOT_SHARE)
        run = experiment.runner(start, rng)
        end = start._replace(state=run(start.data))
        before, after, fresh, pilot = experiment.measure(start, end, fresh_sample, pilot_sample)
        is_blind = log_likelihood is None and _ignores_data(run, start, end.state, fresh_sample.data)

    after = {name: after[name] for name in _varying_names(fresh, after, constant)}
    p_values = {name: two_samples.p_value(column, fresh[name]) for name, column in after.items()}
    p_values.update(_joint_p_values(after, fresh, pilot, _features([end, fresh_sample, pilot_sample])))
    moved = {name: float(np.mean(column != before[name])) for name, column in after.items()}

    failures = {name: "became NaN." for name, column in after.items() if np.isnan(column).any()}
    for name in sorted(p_values, key=p_values.__getitem__):
        if p_values[name] * len(p_values) < level:
            failures.setdefault(name, f"changed its distribution (p = {p_values[name]:.1g}).")
    for name, reason in _stuck(before, fresh, moved, constant).items():
        failures.setdefault(name, reason)
    if is_blind:
        failures["the data"] = "made no difference to the kernel. If it need not read them, pass log_likelihood."
    return Invariance(failures, min(min(p_values.values()) * len(p_values), 1.0), p_values, moved)
