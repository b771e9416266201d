"""The scenarios of ``jaxreserve simulate``, by name."""

import gzip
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
from jaxreserve.synthetic.families import FAMILIES, LEDGERS, Generator
from jaxreserve.synthetic.large_late import large_late
from jaxreserve.synthetic.markets import TEST_BED

SCENARIOS: dict[str, Generator] = {
    "dental": dental,
    "large-late": large_late,
    "accident-benefits": accident_benefits,
    "activation-patterns": activation_patterns,
    "activation-injuries": partial(activation_patterns, more_injuries=8.0),
    "auto-coverages": auto_coverages,
    "gradual-gamma": gradual_gamma,
    **TEST_BED,
    **FAMILIES,
    **LEDGERS,
}
"""Each scenario's generator, which takes a number of claims, reported or not."""

# More claims are drawn than are asked for, since some are still unreported at the valuation date.
_SURPLUS_FACTOR = 1.15
_SURPLUS_CLAIMS = 50  # for the chance variation of a small book
_EXPECTATION_STREAM = 1  # beside a seed, it keeps the books behind an expectation apart from that seed's book


def require_scenario(scenario: str) -> None:
    """Raise an ``InputError`` that lists the scenarios, unless this is the name of one."""
    if scenario not in SCENARIOS:
        raise InputError(
            f"There is no scenario {scenario!r}.{suggestion(scenario, SCENARIOS)} Choose from {', '.join(SCENARIOS)}."
        )


def synthetic_book(scenario: str, claims: int, seed: int) -> SyntheticBook:
    """Draw a book whose future is known.

    Args:
        scenario: One of ``SCENARIOS``.
        claims: How many claims are reported by its valuation date.
        seed: The same seed gives the same book.

    Returns:
        The book, with its unreported claims too.

    Raises:
        InputError: The scenario is unknown, there are no claims, or the seed is negative.
    """
    require_scenario(scenario)
    if claims < 1 or seed < 0:
        raise InputError("Ask for at least one claim, and a seed from 0.")
    n_drawn = int(_SURPLUS_FACTOR * claims) + _SURPLUS_CLAIMS
    book = SCENARIOS[scenario](n_drawn, np.random.default_rng(seed))
    return book.first_reported(claims)


def expected_outstanding(scenario: str, claims: int = 200_000, books: int = 10) -> pd.DataFrame:
    """Estimate by simulation what a scenario has outstanding, for each claim that is reported.

    Args:
        scenario: One of ``SCENARIOS``.
        claims: The claims in each simulated book.
        books: How many books to average.

    Returns:
        A row for each coverage and one for the ``total``, with the ``mean`` and its standard error, ``sem``.
    """
    outcomes = []
    for seed in range(books):
        book = SCENARIOS[scenario](claims, np.random.default_rng((seed, _EXPECTATION_STREAM)))
        outcomes.append(book.outcome_by_coverage() / book.reported)
    table = pd.DataFrame(outcomes)
    table["total"] = table.sum(axis=1)
    return table.agg(["mean", "sem"]).T


def _as_iso(column: pd.Series) -> pd.Series:
    """Write dates as ISO text, formatting each distinct one only once."""
    days = column.astype("category").cat
    return days.rename_categories(days.categories.strftime("%Y-%m-%d"))


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV with ISO dates.

    Args:
        table: The table, whose index is not written.
        path: The file, which is compressed if its name ends in ``.gz``. Missing folders are made.

    Raises:
        InputError: The file cannot be written.
    """
    iso_dates = {name: _as_iso(column) for name, column in table.select_dtypes("datetime").items()}
    table = table.assign(**iso_dates)
    open_file = gzip.open if path.suffix == ".gz" else open
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open_file(path, "wb") as file:
            table.to_csv(file, index=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
