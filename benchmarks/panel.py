"""Back-tests on the public cases.

Each book's configuration gives chain ladder its finest grain. Yearly chain ladder is added beside the registered
models.
"""

import argparse
from pathlib import Path

import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, percent, show
from jaxreserve.config import load_config
from jaxreserve.models.registry import models_for
from jaxreserve.studies.backtest import Backtest

CONFIGS = Path(__file__).parents[1] / "configs"
CASES: dict[str, list[str | float]] = {
    "splice-1": [32, 40],
    "splice-2": [32, 40],
    "splice-5": [32, 40],
    "splice-1-cases": [32, 40],
    "splice-2-cases": [32, 40],
    "splice-5-cases": [32, 40],
    "lossrx": ["2015-12-31", "2016-12-31", "2017-12-31"],
    "lossdb": ["2011-06-30", "2012-06-30"],
    "lossdevt": ["2013-12-31", "2015-12-31", "2017-12-31"],
}
LOSS_RUNS = ["lossrx", "lossdb"]  # the books that have coverages
BY_COVERAGE = ["multilevel", "activation", "copula"]
OTHERS = ["blend", "projection", "point-process", "antonio-plat", "mack", "odp", "mack, yearly"]


def scored(books: list[str], chosen: list[str]) -> pd.DataFrame:
    """Back-test the chosen models on each book that they can fit."""
    parts = []
    for name in books:
        config = load_config(CONFIGS / f"{name}.toml", {})
        if not config.files():
            raise FileNotFoundError(f"{config.data.path} is not there")
        book = config.read_all()
        models = {model: config.build_model(model) for model in models_for(book)}
        models |= {"mack, yearly": jr.Mack(grain="year")}
        models = {label: model for label, model in models.items() if label in chosen}
        parts.append(jr.backtest(book, CASES[name], models, draws=1000, progress=True).scores.assign(book=name))
    return pd.concat(parts, ignore_index=True)


def summary(scores: pd.DataFrame) -> Tables:
    """Give each case's predictions over its actual, and the models' scores over all cases."""
    # A star marks an actual outside the 90% interval.
    cell = (scores["mean"] / scores["actual"]).map("{:.2f}".format) + scores["inside"].map({False: "\\*"}).fillna("")
    cases = scores.assign(
        cell=cell.where(scores["error"].isna(), "failed"), actual=scores["actual"].map("{:,.0f}".format)
    )
    ratios = cases.pivot_table("cell", ["book", "valuation_date", "actual"], "model", "first", sort=False)
    ranking = Backtest(scores, pd.DataFrame(), pd.DataFrame()).ranking()[["absolute_error", "relative_crps", "inside"]]
    ranking = ranking.join(scores.groupby("model")["claim_inside"].mean()).map(percent)
    ranking.columns = ["Mean absolute error", "CRPS over actual", "Cases inside 90%", "Open claims inside 90%"]
    ranking["Not converged"] = scores["converged"].eq(False).groupby(scores["model"]).sum()
    return {"": ratios.reset_index(), "In all": ranking.reset_index()}


def compared(books: list[str], chosen: list[str]) -> Tables:
    return summary(scored(books, chosen))


def tables(quick: bool) -> Tables:
    return compared(["lossdb"], ["blend", "mack"]) if quick else compared(list(CASES), OTHERS)


def by_coverage(quick: bool) -> Tables:
    return compared(["lossdb"], ["activation"]) if quick else compared(LOSS_RUNS, BY_COVERAGE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", default=OTHERS, choices=OTHERS + BY_COVERAGE)
    parser.add_argument("--book", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    show(compared(options.book, options.model))


if __name__ == "__main__":
    main()
