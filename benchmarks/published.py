"""The published models on books that are not of their own design.

Five loss-run cases are few, so each model is also run on three families of the test bed. The models were designed on
seeds below 10,000, and the figures that count are from the seeds above.
"""

import argparse
import json
from typing import Any

import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, percent, show
from jaxreserve.models.registry import made_from
from jaxreserve.synthetic.scenarios import synthetic_book

MODELS = ["point-process", "multilevel", "activation", "copula", "antonio-plat"]
SCENARIOS = ["case-reserves", "yearly", "long-tail"]
CLAIMS = 3000
FIRST_SEED = 10_000
BOOKS_OF_EACH = 4
DRAWS = 400
# A mean over several books needs no converged chains.
SHORT_CHAINS: dict[str, dict[str, Any]] = {
    "point-process": {"chains": 2, "warmup": 100, "samples": 100, "max_steps": 0},
    "multilevel": {"chains": 2, "warmup": 50, "samples": 150, "max_steps": 0},
}


def one_book(model: jr.Model, scenario: str, seed: int) -> dict[str, Any]:
    """Score a model on one book."""
    made = synthetic_book(scenario, CLAIMS, seed)
    book = jr.read(made.extract()).as_of(made.valuation_date)
    actual = made.outcome()["total"]
    totals = model.fit(book).simulate(DRAWS).draws()["total"]
    rank = (totals < actual).mean()
    return {"model": model.name, "scenario": scenario, "mean": totals.mean(), "actual": actual, "rank": rank}


def scored(names: list[str], scenarios: list[str], seeds: range, settings: dict[str, Any]) -> pd.DataFrame:
    """Score each model on each book."""
    models = [made_from(name, SHORT_CHAINS.get(name, {}) | settings) for name in names]
    return pd.DataFrame([one_book(model, name, seed) for model in models for name in scenarios for seed in seeds])


def summary(books: pd.DataFrame) -> Tables:
    """Give each model's total over the actual total for each scenario, and its errors and ranges over all of them."""
    sums = books.groupby(["model", "scenario"], sort=False)[["mean", "actual"]].sum()
    table = (sums["mean"] / sums["actual"]).unstack(sort=False).map("{:.2f}".format)
    by_model = books["model"]
    table["Books"] = by_model.value_counts()
    table["Error"] = (books["mean"] / books["actual"] - 1).abs().groupby(by_model).mean().map(percent)
    table["Inside 90%"] = books["rank"].between(0.05, 0.95).groupby(by_model).mean().map("{:.0%}".format)
    return {"": table.reset_index()}


def tables(quick: bool) -> Tables:
    if quick:
        return summary(scored(["antonio-plat"], SCENARIOS[:1], range(FIRST_SEED, FIRST_SEED + 1), {}))
    return summary(scored(MODELS, SCENARIOS, range(FIRST_SEED, FIRST_SEED + BOOKS_OF_EACH), {}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--scenario", nargs="+", default=SCENARIOS)
    parser.add_argument("--books", type=int, default=BOOKS_OF_EACH, help="of each scenario")
    parser.add_argument("--design", action="store_true", help="use the seeds that are not set aside")
    parser.add_argument("--settings", type=json.loads, default={}, help="for every model, as JSON")
    options = parser.parse_args()
    first = 0 if options.design else FIRST_SEED
    show(summary(scored(options.model, options.scenario, range(first, first + options.books), options.settings)))


if __name__ == "__main__":
    main()
