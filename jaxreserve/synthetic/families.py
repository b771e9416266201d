"""The part of the test bed that shares no mechanism with ``markets``, and the same books as ledgers of payments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.case_estimates import CaseEstimates
from jaxreserve.synthetic.disability import disability
from jaxreserve.synthetic.liability import Liability
from jaxreserve.synthetic.property_damage import PropertyDamage

Generator = Callable[[int, np.random.Generator], SyntheticBook]
"""Draws a book of so many claims, reported or not."""

FAMILIES: dict[str, Generator] = {
    "long-tail": Liability(),
    "long-tail-inflation": Liability(changing=True),
    "faster-reporting": PropertyDamage(later_delay=0.5),
    "slower-reporting": PropertyDamage(later_delay=2.0, delay_shape=1.5),
    "reporting-backlog": PropertyDamage(delay_shape=0.8, intake=((-1.5, 0.8), (-1.0, 0.6)), repair_time=0.5),
    "stronger-reserves": CaseEstimates(change=(-1.3, -1.2), factor=1.5),
    "weaker-reserves": CaseEstimates(change=(-3.0, -0.5), factor=0.6),
    "disability": disability,
    "price-shock": PropertyDamage(price_shock=(-0.6, -0.3, 1.5), repair_time=0.8),
}
"""The generators, by the name of their scenario."""


@dataclass(frozen=True)
class _AsLedger:
    """The same books, seen only through their payments."""

    generator: Generator

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        return replace(self.generator(claims, rng), evaluations=None, payments_only=True)


LEDGERS: dict[str, Generator] = {f"{name}-ledger": _AsLedger(generator) for name, generator in FAMILIES.items()}
"""Each family as an extract in which a claim appears with its first payment."""
