"""Where the error comes from: open claims at two dates, set against what each went on to pay."""

import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables
from jaxreserve.synthetic.scenarios import synthetic_book

SCENARIOS, DATES, FIRST_SEED = ["hidden-size", "inflation"], ["2021-12-31", "2024-12-31"], 5000
BANDS = {
    "Paid so far": ([-np.inf, 0, 5000, 25_000, np.inf], ["nothing", "to 5,000", "to 25,000", "more"]),
    "Years since the report": ([-1, 0.5, 1.5, 3, np.inf], ["to 0.5", "to 1.5", "to 3", "more"]),
    "Payments so far": ([-1, 0, 2, 5, np.inf], ["none", "1 or 2", "3 to 5", "more"]),
    "Year of payment": ([0, 1, 2, 5, np.inf], ["next", "second", "third to fifth", "later"]),
}


def replayed(scenario: str, seed: int, models: list[str]) -> pd.DataFrame:
    rows = synthetic_book(scenario, 3000, seed).transactions(with_future=True)
    result, parts = jr.backtest(rows, DATES, models, draws=500), []
    for date in DATES:
        known = rows.assign(amount=rows["amount"].where(rows["payment_date"] <= date)).groupby("claim_id")
        age = (pd.Timestamp(date) - known["report_date"].first()).dt.days / 365.25
        states = dict(zip(BANDS, [known["amount"].sum(), age, known["amount"].count()], strict=False))
        parts.append(result.claims[result.claims["valuation_date"] == date].join(pd.DataFrame(states), "claim_id"))
        years = result.details.query("by == 'period' and valuation_date == @date")
        parts.append(years.assign(**{"Year of payment": years["label"].astype(int) - int(date[:4])}))
    return pd.concat(parts, ignore_index=True)


def tables(quick: bool) -> Tables:
    """A cell is the sum of predicted means over the sum of what was paid."""
    models, seeds = (
        ["projection", "point-process"][: 1 if quick else 2],
        range(FIRST_SEED, FIRST_SEED + (1 if quick else 3)),
    )
    columns = {}
    for scenario in SCENARIOS:
        found = pd.concat([replayed(scenario, seed, models) for seed in seeds], ignore_index=True)
        for model, own in found.groupby("model", sort=False):
            sums = {
                name: own.groupby(pd.cut(own[name], cuts, labels=labels))[["mean", "actual"]].sum()
                for name, (cuts, labels) in BANDS.items()
            }
            both = pd.concat(sums, names=["By", "Band"])
            columns[f"`{model}`, {scenario}"] = (both["mean"] / both["actual"]).map("{:.2f}".format)
    return {"": pd.DataFrame(columns).reset_index()}
