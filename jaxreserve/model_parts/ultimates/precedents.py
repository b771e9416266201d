"""What a closed claim may copy: the payments and recoveries that followed the closing of claims like it.

Claims are alike if they had paid about as much, and most of it under the same coverage. No amount is ever scaled up. A
payment is copied as it stands. So is a recovery, except that a smaller claim recovers only the same share of its paid.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.ultimates.files import DUST

PRECEDENTS_PER_GROUP = 5  # so few keep a group narrow in size, and still give its rate to within about a half
_DECIMALS = 9  # of the unit of money: sizes that agree so far are equal, in whatever unit the book was kept


def like_groups(paid: Floats, is_precedent: Bools) -> Ints:
    """Divide claims into groups of like size, within each leading coverage. Those that paid nothing stand apart.

    Args:
        paid: What each claim had paid when it closed, as (claims, coverages).
        is_precedent: Whether others may copy what followed.

    Returns:
        Each claim's group, numbered from 0. A group lacks precedents only if its whole coverage does.
    """
    size = np.round(paid.sum(axis=1), _DECIMALS)
    leading = np.where(size > 0, np.round(paid, _DECIMALS).argmax(axis=1), -1)
    size = np.maximum(size, 0)
    group = np.zeros(len(size), np.intp)
    groups = 0
    for coverage in np.unique(leading):
        members = leading == coverage
        sizes = np.sort(size[members & is_precedent])
        # Counting from the top gives a whole group to the largest claims, which hold the most money.
        starts = np.arange(len(sizes) - PRECEDENTS_PER_GROUP, 0, -PRECEDENTS_PER_GROUP)
        floors = np.unique(sizes[starts])
        floors = floors[floors > sizes.min(initial=np.inf)]
        group[members] = groups + np.searchsorted(floors, size[members], "right")
        groups += len(floors) + 1
    return group


def possible_amounts(amounts: Floats, paid: Floats) -> Floats:
    """Net what each claim paid after closing, so that it either pays or recovers, and recovers at most ``paid``.

    Args:
        amounts: What followed each claim's closing, as (claims, coverages).
        paid: What each had paid in all by then, from 0.

    Returns:
        The net amounts, divided among the coverages that moved in the same direction.
    """
    net = np.maximum(amounts.sum(axis=1), -paid)[:, None]
    net[np.abs(net) <= DUST] = 0.0
    same_way = np.where(amounts * net > 0, amounts, 0.0)
    gross = same_way.sum(axis=1, keepdims=True)
    return same_way * np.divide(net, gross, out=np.zeros_like(net), where=gross != 0)


def _mean_scales(group: Ints, paid: Floats, exposure: Floats, rows: Ints) -> Floats:
    """For these claims, average ``min(paid / the claim's paid, 1)`` over its group, weighted by exposure."""
    order = np.lexsort((paid, group))
    place = np.argsort(order)[rows]
    first = np.searchsorted(group[order], group[rows])
    end = np.searchsorted(group[order], group[rows], "right")
    running_exposure = np.append(0, np.cumsum(exposure[order]))
    running_money = np.append(0, np.cumsum((exposure * paid)[order]))
    of_smaller = (running_money[place] - running_money[first]) / paid[rows]
    of_others = running_exposure[end] - running_exposure[place]
    return (of_smaller + of_others) / (running_exposure[end] - running_exposure[first])


class Precedents(NamedTuple):
    """What claims paid after their first closings, in order of their groups and in the files' unit of money.

    Attributes:
        group: The claim's group.
        paid: What it had paid when it closed.
        amounts: What it paid afterwards, as (precedents, coverages). A row's amounts have one sign.
        weight: How often it is copied. It is 1 for a payment. A recovery shrinks on the smaller claims of its group,
            and is copied so much more often that the group's mean recovery stays as it was.
    """

    group: Ints
    paid: Floats
    amounts: Floats
    weight: Floats

    @classmethod
    def of(cls, group: Ints, paid: Floats, amounts: Floats, exposure: Floats, is_precedent: Bools) -> "Precedents":
        """Collect and weigh a book's precedents.

        Args:
            group: Each claim's, from ``like_groups``.
            paid: What each had paid in all when it closed, from 0.
            amounts: What followed, from ``possible_amounts``.
            exposure: The hazard that each has run since then.
            is_precedent: Whether others may copy what followed.

        Returns:
            The precedents.
        """
        rows = np.flatnonzero(is_precedent)
        rows = rows[np.argsort(group[rows], kind="stable")]
        recovers = amounts[rows].sum(axis=1) < 0
        weight = np.ones(len(rows))
        weight[recovers] = 1 / _mean_scales(group, paid, exposure, rows[recovers])
        return cls(group=group[rows], paid=paid[rows], amounts=amounts[rows], weight=weight)

    def mean_weights(self, groups: int) -> Floats:
        """Return the factor by which the weights raise each group's rate of events. It is 0 without precedents."""
        counts = np.bincount(self.group, minlength=groups)
        return np.bincount(self.group, self.weight, groups) / np.maximum(counts, 1)

    def copied(self, rng: np.random.Generator, group: Ints, paid: Floats) -> Floats:
        """Draw the amounts of an event on each of some claims.

        Args:
            rng: The source of random numbers.
            group: The claims' groups, which must have precedents.
            paid: What each claim has paid, from 0.

        Returns:
            The amounts, as (claims, coverages).
        """
        first = np.searchsorted(self.group, group)
        end = np.searchsorted(self.group, group, "right")
        chosen = pick_between(rng, self.weight, first, end)
        amounts = self.amounts[chosen]
        shrinks = (amounts.sum(axis=1) < 0) & (paid < self.paid[chosen])
        scale = np.divide(paid, self.paid[chosen], out=np.ones(len(paid)), where=shrinks)
        return amounts * scale[:, None]


def pick_between(rng: np.random.Generator, weight: Floats, first: Ints, end: Ints) -> Ints:
    """Draw a place from each ``first`` to just before its ``end``, with chances in proportion to ``weight``."""
    running = np.append(0, np.cumsum(weight))
    target = rng.uniform(running[first], running[end])
    return np.minimum(np.searchsorted(running, target, "right"), end) - 1
