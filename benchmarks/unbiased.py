"""Are the models of ultimates unbiased on synthetic books, and do their intervals hold the outcome?

The ratio is the sum of predicted means over the sum of the generator's expected outstanding. Intervals are judged
against each book's own outcome. Chains are short, since a mean over many books needs no more.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, show
from jaxreserve.synthetic.scenarios import expected_outstanding, synthetic_book
from samplers.programs import cores, in_threads

_SHORT = {"chains": 2, "warmup": 25, "samples": 75, "max_steps": 0}
_ORDERED = {"ordered": {"pain": [], "income_level": ["low", "middle", "high"]}, "transition_covariates": ["gravity"]}
# The model, its scenario, the claims in a book, and for each variant its settings and number of books.
STUDIES: dict[str, tuple[str, str, int, dict[str, tuple[dict[str, Any], int]]]] = {
    "multilevel": (
        "Multilevel",
        "accident-benefits",
        8000,
        {
            name: (_SHORT | _ORDERED | {"treatment": name}, books)
            for name, books in (("paid-share", 36), ("imputation", 4), ("no-censoring", 4), ("closed-only", 4))
        },
    ),
    "activation": (
        "Activation",
        "activation-injuries",
        150_000,
        {name: ({"open_claims": name}, books) for name, books in (("paid-share", 28), ("settled-only", 2))},
    ),
    "copula": (
        "Copula",
        "gradual-gamma",
        6000,
        {name: ({"open_claims": name}, books) for name, books in (("paid-share", 40), ("truncation", 8))},
    ),
}


def one_book(model: Any, scenario: str, claims: int, seed: int, draws: int) -> pd.DataFrame:
    made = synthetic_book(scenario, claims, seed)
    book = jr.read(made.transactions(), covariates=list(made.covariates)).as_of(made.valuation_date)
    fit = model.fit(book, seed)
    reserve, outcome = fit.simulate(draws), made.outcome_by_coverage()
    table = pd.concat([reserve.summary("coverage"), reserve.summary().loc[["total"]]])
    table["actual"] = pd.concat([outcome, pd.Series({"total": outcome.sum()})])
    if hasattr(fit, "type_counts") and seed < 4:  # section 5: the reported claims' cost, from their covariates alone
        reported = (made.claims["report_date"] <= made.valuation_date).to_numpy()
        cost = made.payments["amount"][reported[made.payments["claim"]]].sum()
        table.loc["total", "cost"] = fit.predict(book, 100).draws["total"].mean() / cost
    return table


def study(
    name: str, share: float = 1.0, draws: int = 200, only: list[str] | None = None, size: float = 1.0
) -> pd.DataFrame:
    model, scenario, claims, variants = STUDIES[name]
    claims = max(int(claims * size), 1000)
    expected, rows = expected_outstanding(scenario, books=max(int(50 * size), 2)) * claims, []
    for variant, (settings, books) in variants.items():
        if only and variant not in only:
            continue
        scored = partial(one_book, getattr(jr, model)(**settings), scenario, claims, draws=draws)
        seeds = range(max(int(books * share), 2))
        tables = [scored(0)]  # compile once
        tables += in_threads(scored, seeds[1:], cores())
        for part, table in pd.concat(tables).groupby(level=0, sort=False):
            mean, error = expected.loc[part]
            ratio = table["mean"].mean() / mean
            row = {"model": name, "variant": variant, "part": part, "books": len(table), "ratio": ratio}
            row["standard error"] = np.hypot(table["mean"].sem(), ratio * error) / mean
            row["inside 90%"] = table["actual"].between(table["q05"], table["q95"]).mean()
            rows.append(row | {"cost over actual": table["cost"].mean() if "cost" in table else np.nan})
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def _tables(name: str, quick: bool) -> Tables:
    return {"": study(name, 0.0, only=["paid-share"], size=0.04) if quick else study(name)}


multilevel, activation, copula = (partial(_tables, name) for name in STUDIES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--variant", nargs="+", help="only these")
    parser.add_argument("--share", type=float, default=1.0, help="of the books")
    options = parser.parse_args()
    for name in options.model:
        show({"": study(name, options.share, only=options.variant)})


if __name__ == "__main__":
    main()
