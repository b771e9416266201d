"""The scenarios of ``jaxreserve simulate``, by name."""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, suggestion
from jaxreserve.synthetic.accident_benefits import accident_benefits
from jaxreserve.synthetic.activation_patterns import activation_patterns
from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.copula_books import auto_coverages, gradual_gamma
from jaxreserve.synthetic.dental import dental
from jaxreserve.synthetic.large_late import large_late
from jaxreserve.synthetic.markets import TEST_BED

SCENARIOS: dict[str, Callable[[int, np.random.Generator], SyntheticBook]] = {
    "dental": dental,
    "large-late": large_late,
    "accident-benefits": accident_benefits,
    "activation-patterns": activation_patterns,
    "activation-injuries": partial(activation_patterns, more_injuries=8.0),
    "auto-coverages": auto_coverages,
    "gradual-gamma": gradual_gamma,
    **TEST_BED,
}


def require_scenario(scenario: str) -> None:
    if scenario not in SCENARIOS:
        raise InputError(
            f"There is no scenario {scenario!r}.{suggestion(scenario, SCENARIOS)} Choose from {', '.join(SCENARIOS)}."
        )


def synthetic_book(scenario: str, claims: int, seed: int) -> SyntheticBook:
    """A book with exactly ``claims`` reported by its valuation date."""
    require_scenario(scenario)
    if claims < 1 or seed < 0:
        raise InputError("Ask for at least one claim, and a seed from 0.")
    return SCENARIOS[scenario](int(1.15 * claims) + 50, np.random.default_rng(seed)).first_reported(claims)


def expected_outstanding(scenario: str, claims: int = 200_000, books: int = 10) -> pd.DataFrame:
    """The generator's own expectation for each reported claim, by coverage and in total, with its standard error."""
    outcomes = []
    for seed in range(books):
        book = SCENARIOS[scenario](claims, np.random.default_rng((seed, 1)))
        outcomes.append(book.outcome_by_coverage() / book.reported)
    table = pd.DataFrame(outcomes)
    return table.assign(total=table.sum(axis=1)).agg(["mean", "sem"]).T


def write_table(table: pd.DataFrame, path: Path) -> None:
    """As CSV with ISO dates; compressed if the name ends in .gz."""
    days = table.select_dtypes("datetime").astype("category")
    table = table.assign(
        **{name: c.cat.rename_categories(c.cat.categories.strftime("%Y-%m-%d")) for name, c in days.items()}
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
            table.to_csv(file, index=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
