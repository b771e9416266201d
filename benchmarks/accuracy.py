"""The default model beside chain ladder on the test bed.

The model was designed on seeds below 10,000, and without the scenarios in ``SET_ASIDE``. The figures that count are
from the seeds above. An error is that of the mean reserve, relative to what really followed.
"""

import argparse
import json
import multiprocessing
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, percent, show
from jaxreserve.synthetic.families import FAMILIES, LEDGERS
from jaxreserve.synthetic.markets import TEST_BED
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.devices import cores

SET_ASIDE = ["long-tail-inflation", "reporting-backlog", "weaker-reserves"]
MARKETS = {name: (name, 3000) for name in TEST_BED} | {"300 claims": ("hidden-size", 300)}
BOOKS = MARKETS | {name: (name, 3000) for name in FAMILIES | LEDGERS}
GRAINS = ("year", "quarter", "month")
POINTS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
FIRST_SEED = 10_000
BOOKS_OF_EACH = 10
DRAWS = 1000


def _family(name: str) -> str:
    return name.removesuffix("-ledger")


def _seed(name: str, number: int) -> int:
    """Each family has a hundred seeds of its own, which its ledger shares."""
    return number + 100 * list(BOOKS).index(_family(name))


def _rank(reserve: jr.Reserve, actual: float) -> float:
    return float((reserve.draws()["total"] < actual).mean())


def one_book(case: tuple[str, int]) -> dict[str, Any]:
    """Score the default on one book, and chain ladder at each grain that the book allows."""
    name, number = case
    made = synthetic_book(*BOOKS[name], _seed(name, number))
    book = jr.read(made.extract()).as_of(made.valuation_date)
    actual = made.outcome()["total"]
    reserve = jr.Blend().fit(book).simulate(DRAWS)
    members = reserve.tables["members"].set_index("member")
    row = {
        "scenario": name,
        "number": number,
        "ratio": reserve.draws()["total"].mean() / actual,
        "rank": _rank(reserve, actual),
        "projection": members.loc["projection", "reserve"] / actual,
        "weight": members.loc["projection", "weight"],
        "converged": reserve.diagnostics["converged"],
    }
    for grain in GRAINS:
        with suppress(jr.InputError):  # a loss run has no triangle finer than its evaluations
            ladder = jr.Mack(grain=grain).fit(book).simulate(200)
            row[grain] = ladder.draws()["total"].mean() / actual
            row[f"{grain} rank"] = _rank(ladder, actual)
    return row


def _on_one_core(numbers: "multiprocessing.Queue[int]") -> None:
    """Whole books in separate processes use the cores better than one book's threads do."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[numbers.get()]])


def scored(names: Iterable[str], numbers: range, log: Path | None = None) -> pd.DataFrame:
    """Score each book. A ``log`` keeps the rows, so that a run that was stopped goes on where it was."""
    rows = [json.loads(line) for line in log.read_text().splitlines()] if log and log.exists() else []
    cases = [(name, number) for number in numbers for name in names]
    done = {(row["scenario"], row["number"]) for row in rows}
    context = multiprocessing.get_context("spawn")
    core_numbers = context.Queue()
    for number in range(cores()):
        core_numbers.put(number)
    with context.Pool(cores(), _on_one_core, (core_numbers,)) as pool:
        for row in pool.imap_unordered(one_book, [case for case in cases if case not in done]):
            rows.append(row)
            if log:
                with log.open("a") as file:
                    print(json.dumps(row), file=file)
    return pd.DataFrame(rows).set_index(["scenario", "number"]).loc[cases].reset_index()


def _with_best_ladder(books: pd.DataFrame) -> pd.DataFrame:
    """Give chain ladder, with hindsight, the grain that turns out best for each scenario."""
    grains = [grain for grain in GRAINS if grain in books]
    best = (books[grains] - 1).abs().groupby(books["scenario"]).mean().idxmin(axis=1)
    grain = books["scenario"].map(best)
    ladder = [books.at[row, name] for row, name in grain.items()]
    ladder_rank = [books.at[row, f"{name} rank"] for row, name in grain.items()]
    return books.assign(grain=grain, ladder=ladder, ladder_rank=ladder_rank)


def _figures(books: pd.DataFrame) -> dict[str, Any]:
    def error(column: str) -> float:
        return (books[column] - 1).abs().mean()

    return {
        "Books": len(books),
        "Mean over actual": f"{books['ratio'].mean():.2f}",
        "Error": percent(error("ratio")),
        "`projection` alone": percent(error("projection")),
        "Chain ladder's": percent(error("ladder")),
        "Over chain ladder's": f"{error('ratio') / error('ladder'):.2f}",
        "Inside 90%": f"{books['rank'].between(0.05, 0.95).mean():.0%}",
        "Mack inside": f"{books['ladder_rank'].between(0.05, 0.95).mean():.0%}",
    }


def _by_group(books: pd.DataFrame) -> pd.DataFrame:
    scenario = books["scenario"]
    is_market = scenario.isin(list(MARKETS))
    groups = {
        "The markets": is_market,
        "The families": ~is_market,
        "Of those, set aside": scenario.map(_family).isin(SET_ASIDE),
        "Of those, ledgers": scenario.isin(list(LEDGERS)),
    }
    return pd.DataFrame([{"Books of": name} | _figures(books[rows]) for name, rows in groups.items() if rows.any()])


def _by_scenario(books: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario but the ledgers, which are set against their full extracts."""
    ratios = books.pivot(index="number", columns="scenario", values="ratio")
    rows = []
    for name, of_scenario in books[~books["scenario"].isin(list(LEDGERS))].groupby("scenario", sort=False):
        ledger = ratios.get(f"{name}-ledger")
        row = {"Scenario": name + " †" * (name in SET_ASIDE)} | _figures(of_scenario)
        del row["Books"], row["Over chain ladder's"]
        row["Weight of `projection`"] = f"{of_scenario['weight'].mean():.0%}"
        row["Ledger over full"] = "" if ledger is None else f"{(ledger / ratios[name]).mean():.2f}"
        rows.append(row)
    return pd.DataFrame(rows)


def _points(books: pd.DataFrame) -> pd.DataFrame:
    """The share of all outcomes that fell below each point of the predicted distribution."""
    errors = {f"{point:.0%}": percent(np.sqrt(point * (1 - point) / len(books))) for point in POINTS}
    rows = [
        {"Point": label} | {f"{point:.0%}": percent((books[column] < point).mean()) for point in POINTS}
        for label, column in {"Outcomes below the default's": "rank", "Below Mack's": "ladder_rank"}.items()
    ]
    return pd.DataFrame([*rows, {"Point": "Standard error"} | errors])


def summary(books: pd.DataFrame) -> Tables:
    books = _with_best_ladder(books)
    return {"In all": _by_group(books), "Points": _points(books), "By scenario": _by_scenario(books)}


def tables(quick: bool) -> Tables:
    names = ["hidden-size", "long-tail"] if quick else list(BOOKS)
    return summary(scored(names, range(FIRST_SEED, FIRST_SEED + (1 if quick else BOOKS_OF_EACH))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=BOOKS_OF_EACH, help="of each scenario")
    parser.add_argument("--design", action="store_true", help="use only the seeds and scenarios that are not set aside")
    parser.add_argument("--scenario", nargs="+", default=list(BOOKS), choices=list(BOOKS))
    parser.add_argument("--log", type=Path, help="a file that keeps each book's row, and from which a run goes on")
    options = parser.parse_args()
    first = 0 if options.design else FIRST_SEED
    names = [name for name in options.scenario if not (options.design and _family(name) in SET_ASIDE)]
    show(summary(scored(names, range(first, first + options.books), options.log)))


if __name__ == "__main__":
    main()
