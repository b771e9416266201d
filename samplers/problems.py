"""What went wrong in a run: which block or quantity, and what to try."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, PyTree

from samplers.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics
from samplers.movement import Moves, Part, lies_within, parts_of
from samplers.names import by_name

MANY_NAN_RATIOS = 0.1  # per step of any chain; from here on, a run fails
MANY_DIVERGENCES = 0.01  # per step, over all chains; likewise
LEAST_ACCEPTANCE = 0.001  # the mean chance, in any chain, under which a block is as good as stuck

_LISTED = 5  # names or chains in one message
_KERNEL = "the kernel"  # the name of info that belongs to no step of a sweep

Kind: TypeAlias = Literal["stuck", "constant", "not finite", "nan ratios", "divergences", "mixing", "unmonitored"]
_ByChain: TypeAlias = Bool[np.ndarray, "chains"]


class ConvergenceWarning(UserWarning):
    """The draws of a run cannot be trusted as they are. ``Samples.problems`` holds the same reasons."""


class Problem(NamedTuple):
    """One thing that is wrong with a run, or may be.

    Attributes:
        name: The block, the part of the state or the monitored quantity.
        kind: What sort of trouble it is.
        message: The trouble in words, with what to try.
        fatal: Whether the run has failed for it. If not, there may be an innocent reason.
    """

    name: str
    kind: Kind
    message: str
    fatal: bool


def _listed(names: Sequence[object]) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(map(str, names[:_LISTED]))
    return shown if len(names) <= _LISTED else f"{shown} and {len(names) - _LISTED} more"


def _in_chains(chosen: _ByChain) -> str:
    """Say which chains are meant."""
    if chosen.all():
        return "in all chains" if len(chosen) > 1 else "in the only chain"
    noun = "chain" if chosen.sum() == 1 else "chains"
    return f"in {noun} {_listed(np.flatnonzero(chosen).tolist())}"


def _stuck(name: str, still: _ByChain) -> Problem:
    """A block that should have moved."""
    message = (
        f"{name} never moved after warm-up {_in_chains(still)}. Check that its density is finite where it starts and "
        "that its kernel returns the new value; start nearer the mode, take smaller steps, or warm up for longer."
    )
    return Problem(name, "stuck", message, fatal=True)


def _constant(name: str, still: _ByChain) -> Problem:
    """A part that stood still, and may be meant to."""
    message = (
        f"{name} never moved after warm-up {_in_chains(still)}. If it should, see that a step of the kernel updates "
        f"it. If it is meant to stand still, pass constant=[{name!r}]."
    )
    return Problem(name, "constant", message, fatal=False)


def _is_declared(name: str, constant: Sequence[str]) -> bool:
    """Whether a part or a quantity lies within one of the fields that are meant to stand still."""
    array_name, _, _ = name.partition("[")
    return any(lies_within(array_name, field) for field in constant)


def _chains_differ(part: Part) -> bool:
    """Whether the chains ended at different values of a part."""
    return any((array != array[:1]).any() for array in part.arrays)


def _stuck_blocks(moves: Moves, parts: dict[str, Part], still: dict[str, _ByChain]) -> dict[str, _ByChain]:
    """The parts of the blocks that stood still as a whole, with the chains in which they did."""
    stuck: dict[str, _ByChain] = {}
    for members in (list(parts), *moves.blocks.values()):  # the whole state is a block too
        names = [name for name in members if name in parts]
        if all(parts[name].is_discrete for name in names):
            continue
        all_still = np.all([still[name] for name in names], axis=0)
        if all_still.any():
            stuck.update((name, all_still) for name in names)
    return stuck


def of_state(state: PyTree, moves: Moves, constant: Sequence[str]) -> Iterator[Problem]:
    """Find the parts of the state that never moved, or that ended as NaN.

    Args:
        state: Where the chains ended.
        moves: How often each part moved after warm-up, by chain.
        constant: The fields that are meant to stand still.
    """
    parts = {name: part for name, part in parts_of(state).items() if not _is_declared(name, constant)}
    still = {}
    for name, part in parts.items():
        count = moves.parts[name]
        still[name] = np.ones(len(part.arrays[0]), bool) if count is None else np.asarray(count) == 0
    stuck = _stuck_blocks(moves, parts, still)

    for name, part in parts.items():
        is_updated = moves.parts[name] is not None and not part.may_be_tuning
        lost = np.any([np.isnan(array).reshape(len(array), -1).any(axis=1) for array in part.arrays], axis=0)
        if lost.any():
            message = f"{name} became NaN {_in_chains(lost)}. Check its update, and the data that it is given."
            yield Problem(name, "not finite", message, fatal=True)
        elif name in stuck:
            yield _stuck(name, stuck[name])
        elif not still[name].any():
            continue
        elif part.is_walker or (is_updated and _chains_differ(part)):
            yield _stuck(name, still[name])
        elif not part.may_be_tuning:
            yield _constant(name, still[name])


def _info_by_block(info: PyTree) -> dict[str, dict[str, np.ndarray]]:
    """The fields of the info under the name of their block, as each chain's largest value."""
    blocks: dict[str, dict[str, np.ndarray]] = {}
    for name, means in by_name(info, _KERNEL).items():
        block, _, field = name.rpartition(".")
        by_chain = np.reshape(means, (len(means), -1)).real
        if by_chain.size:
            blocks.setdefault(block or _KERNEL, {})[field] = by_chain.max(axis=1)
    return blocks


def of_info(info: PyTree) -> Iterator[Problem]:
    """Find the blocks with ratios that were NaN, with divergences, or with hardly any accepted proposal.

    Args:
        info: The kernel's info, averaged over steps. Its fields ``nan_ratios`` and ``divergences`` are read wherever
            they stand, and ``chance`` where it stands beside the first.
    """
    for name, fields in _info_by_block(info).items():
        nan_ratios = fields.get("nan_ratios", np.zeros(1))
        if nan_ratios.any():
            message = (
                f"The acceptance ratio of {name} was NaN {_in_chains(nan_ratios > 0)}, up to {nan_ratios.max():.2g} "
                "times a step, and each time the proposal was rejected. Check the data for NaN. Where the density is "
                "zero, return -inf, or constrain the parameters."
            )
            yield Problem(name, "nan ratios", message, fatal=bool(nan_ratios.max() >= MANY_NAN_RATIOS))
        if {"chance", "nan_ratios"} <= fields.keys() and (rare := fields["chance"] < LEAST_ACCEPTANCE).any():
            message = (
                f"Hardly any proposal of {name} was accepted {_in_chains(rare)}. Start nearer the mode, take smaller "
                "steps, or warm up for longer."
            )
            yield Problem(name, "stuck", message, fatal=True)
        divergences = fields.get("divergences", np.zeros(1)).mean()
        if divergences > 0:
            message = (
                f"There were divergences in {100 * divergences:.2g}% of the steps of {name}, so the draws may miss a "
                "narrow region. Aim for a higher acceptance rate, or reparametrise the block."
            )
            yield Problem(name, "divergences", message, fatal=bool(divergences >= MANY_DIVERGENCES))


def of_diagnostics(diagnostics: Diagnostics, steps: int, constant: Sequence[str]) -> Iterator[Problem]:
    """Find the monitored quantities that have not mixed, or are constant.

    Args:
        diagnostics: Those of the monitored quantities, with their names.
        steps: The steps that each chain took after warm-up.
        constant: The fields that are meant to stand still.
    """
    names = np.array(diagnostics.names)
    rhat = np.ravel(diagnostics.rhat)
    bulk = np.ravel(diagnostics.ess)
    tail = np.ravel(diagnostics.tail_ess)
    least = np.minimum(bulk, tail)

    failed = np.flatnonzero((rhat >= MAX_RHAT) | (least <= MIN_ESS))
    if len(failed):
        worst_first = failed[np.argsort(least[failed], kind="stable")]
        worst = worst_first[0]
        remedy = "Raise draws or max_steps. If that does not help, reparametrise it, or update it with another kernel."
        if np.isinf(rhat[worst]):
            remedy = "Its draws are not finite, or too few, or stand still: look at them chain by chain."
        figures = f"R-hat {rhat[worst]:.3f}, bulk ESS {bulk[worst]:.0f} and tail ESS {tail[worst]:.0f}"
        message = (
            f"Not converged after {steps:,} steps: {_listed(names[worst_first].tolist())}. The worst is "
            f"{names[worst]}, with {figures}, where R-hat must be under {MAX_RHAT} and each ESS over {MIN_ESS:.0f}. "
            f"{remedy}"
        )
        yield Problem(str(names[worst]), "mixing", message, fatal=True)

    unvarying = names[np.isnan(rhat)].tolist()
    nothing_varies = len(unvarying) == len(names)
    if not nothing_varies:
        unvarying = [name for name in unvarying if not _is_declared(name, constant)]
    if unvarying:
        message = (
            f"Monitored but the same in every draw, and so not diagnosed: {_listed(unvarying)}. If that is not meant, "
            "see that a step of the kernel moves it. If it is, leave it out of monitor."
        )
        yield Problem(unvarying[0], "constant", message, fatal=nothing_varies)


def unmonitored(max_steps: float) -> Problem:
    """Word the problem of a run that was told to run on, but not what to watch.

    Args:
        max_steps: The limit on steps that the run was given, for the message.

    Returns:
        A problem that is not fatal, and says how to pass a monitor.
    """
    message = f"max_steps={max_steps:g} did nothing, since there is no monitor. Pass monitor=lambda draws: draws."
    return Problem("max_steps", "unmonitored", message, fatal=False)
