"""Back-test every registered model that applies on the 11 public cases, and print the tables of the manual.

Each book's configuration gives chain ladder its finest grain. Yearly chain ladder and the printed point process
are added beside the registered models.
"""

import argparse
from pathlib import Path

import pandas as pd

import jaxreserve as jr
from jaxreserve.config import load_config
from jaxreserve.models.registry import models_for
from jaxreserve.studies.backtest import Backtest

CONFIGS = Path(__file__).parents[1] / "configs"
CASES: dict[str, list[str | float]] = {
    "splice-1": [32, 40],
    "splice-2": [32, 40],
    "splice-5": [32, 40],
    "lossrx": ["2015-12-31", "2016-12-31", "2017-12-31"],
    "lossdb": ["2011-06-30", "2012-06-30"],
}


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", help="only these")
    chosen, parts = parser.parse_args().model, []
    for name, dates in CASES.items():
        config = load_config(CONFIGS / f"{name}.toml", {})
        book = config.read_all()
        models = {model: config.build_model(model) for model in models_for(book)}
        models |= {"mack, yearly": jr.Mack(grain="year"), "point-process, printed": jr.PointProcess(form="printed")}
        models = {label: model for label, model in models.items() if not chosen or label in chosen}
        parts.append(jr.backtest(book, dates, models, progress=True).scores.assign(book=name))
    scores = pd.concat(parts, ignore_index=True)

    # A star marks an actual outside the 90% interval.
    cell = (scores["mean"] / scores["actual"]).map("{:.2f}".format) + scores["inside"].map({False: "*"}).fillna("")
    cases = scores.assign(
        cell=cell.where(scores["error"].isna(), "failed"), actual=scores["actual"].map("{:,.0f}".format)
    )
    ratios = cases.pivot_table("cell", ["book", "valuation_date", "actual"], "model", "first", sort=False)
    print(markdown(ratios.reset_index()))
    ranking = Backtest(scores, pd.DataFrame(), pd.DataFrame()).ranking()
    ranking = ranking.join(scores.groupby("model")["claim_inside"].mean())[
        ["absolute_error", "relative_crps", "inside", "claim_inside"]
    ]
    print(markdown(ranking.map(lambda share: "" if pd.isna(share) else f"{share:.1%}").reset_index()))
    print(
        "Not converged:", scores[scores["converged"].eq(False)][["book", "valuation_date", "model"]].to_numpy().tolist()
    )
    print(
        scores.assign(compile=scores["seconds"].str["compile"])
        .groupby(["model", "book"], sort=False)["compile"]
        .agg(lambda s: s.round(1).tolist())
    )


if __name__ == "__main__":
    main()
