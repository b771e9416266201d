"""The default model beside chain ladder on the test bed, run through ``batch``.

The model was designed on seeds below 10,000, and tuned on the scenarios that are not in ``SET_ASIDE``. The figures
that count are from the seeds above. An error is that of the mean reserve, relative to what really followed.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, percent, show
from jaxreserve.synthetic.markets import TEST_BED
from jaxreserve.synthetic.scenarios import expected_outstanding, synthetic_book

SET_ASIDE = ["late-settlement", "changing-mix", "catastrophe", "future-inflation"]
BOOKS = {name: (name, 3000) for name in TEST_BED} | {"300 claims": ("hidden-size", 300)}
ILL_BEHAVED = ["annuities", "young-book", "300 claims"]  # where a warning is no false alarm
LADDERS = {f"by {grain}": jr.Mack(grain=grain) for grain in ("year", "quarter", "month")}
FIRST_SEED = 10_000
BLEND_WEIGHTS = (0.15, 0.3, 0.5)
# Each leaves out one part of the model, on the scenario that the part is for and on one that it is not.
ABLATIONS = {
    "estimate_inflation": ("inflation", "inflation-shock", "hidden-size"),
    "estimate_pace": ("speed-up", "hidden-size"),
    "case_reserves": ("case-reserves",),
}


def _seeds(name: str, seeds: range) -> list[int]:
    """Books of one seed have much the same claims in every scenario, so each scenario has a hundred of its own."""
    return [seed + 100 * list(BOOKS).index(name) * (seed >= FIRST_SEED) for seed in seeds]


def run(names: list[str], seeds: range, models: dict[str, Any], draws: int = 500) -> pd.DataFrame:
    books = {
        name: {"scenario": BOOKS[name][0], "claims": BOOKS[name][1], "seeds": _seeds(name, seeds)} for name in names
    }
    table = jr.batch(books=books, models=models, draws=draws, progress=True)
    return table.assign(scenario=table["book"].str.rpartition("-")[0], miss=(table["mean"] / table["actual"] - 1).abs())


def beside_chain_ladder(seeds: range, names: list[str]) -> Tables:
    ours, theirs = run(names, seeds, {"default": jr.Projection()}).set_index("book"), run(names, seeds, LADDERS, 200)
    if ours["error"].notna().any():
        raise SystemExit(ours["error"].dropna().to_string())
    # A loss run has no triangle finer than its evaluations. Chain ladder gets its best grain for each scenario.
    best = theirs.groupby(["scenario", "model"])["miss"].mean().unstack().idxmin(axis=1)
    ladder = theirs[theirs["model"] == theirs["scenario"].map(best)].set_index("book")
    expected = {
        name: expected_outstanding(BOOKS[name][0], 50_000, 4).loc["total", "mean"] * BOOKS[name][1] for name in names
    }
    ours = ours.assign(
        ladder=ladder["miss"],
        inside=ours["pit"].between(0.05, 0.95),
        ladder_inside=ladder["pit"].between(0.05, 0.95),
        warned=ours["warnings"] != "",
        far=np.abs(np.log2(ours["mean"] / ours["scenario"].map(expected))) > 1,
    )

    def figures(own: pd.DataFrame) -> dict[str, Any]:
        shares = {"Error": "miss", "Chain ladder's": "ladder", "Inside 90%": "inside", "Mack inside": "ladder_inside"}
        row = {"Books": len(own), "Mean over actual": f"{(own['mean'] / own['actual']).mean():.2f}"}
        row |= {label: percent(own[name].mean()) for label, name in shares.items()}
        return row | {
            "Warned": percent(own["warned"].mean()),
            "Twice off, unwarned": (own["far"] & ~own["warned"]).sum(),
        }

    aside = ours["scenario"].isin(SET_ASIDE)
    groups = {
        "Scenarios set aside": aside,
        "Those but future-inflation": aside & (ours["scenario"] != "future-inflation"),
        "The others": ~aside,
        "All": aside | True,
    }
    groups["Well-behaved"] = ~ours["scenario"].isin(ILL_BEHAVED)
    blends = {
        f"{weight:.0%}": ((1 - weight) * ours["mean"] + weight * ladder["mean"]) / ours["actual"] - 1
        for weight in (0.0, *BLEND_WEIGHTS, 1.0)
    }
    return {
        "In all": pd.DataFrame([{"Books of": name} | figures(ours[own]) for name, own in groups.items() if own.any()]),
        "By scenario": pd.DataFrame(
            [
                {"Scenario": f"{name}{' †' * (name in SET_ASIDE)}"} | figures(own) | {"Best grain": best[name]}
                for name, own in ours.groupby("scenario", sort=False)
            ]
        ),
        "Blended with chain ladder": pd.DataFrame(
            [{"Its weight": "Error"} | {name: percent(own.abs().mean()) for name, own in blends.items()}]
        ),
    }


def ablations(quick: bool) -> Tables:
    """On reported claims alone, which is quicker and is where the parts differ."""
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else 30))
    names, rows = sorted({name for own in ABLATIONS.values() for name in own}), []
    actual = {
        f"{name}-{seed}": synthetic_book(*BOOKS[name], seed).outcome()["rbns"]
        for name in names
        for seed in _seeds(name, seeds)
    }

    def errors(own: list[str], **settings: Any) -> pd.Series:
        table = run(own, seeds, {"default": jr.Projection(ibnr=False, **settings)}, 250)
        return (table["mean"] / table["book"].map(actual) - 1).abs().groupby(table["scenario"]).mean()

    whole = errors(names)
    for part, own in ABLATIONS.items():
        without = errors(list(own), **{part: False})
        rows += [
            {
                "Setting": part,
                "Scenario": name,
                "Error with it": percent(whole[name]),
                "Without": percent(without[name]),
            }
            for name in own
        ]
    return {"": pd.DataFrame(rows)}


def tables(quick: bool) -> Tables:
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else 30))
    return beside_chain_ladder(seeds, list(BOOKS)[: 2 if quick else None])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=30, help="of each scenario")
    parser.add_argument("--design", action="store_true", help="use only the seeds and scenarios that are not set aside")
    options = parser.parse_args()
    first, names = (
        FIRST_SEED * (not options.design),
        [name for name in BOOKS if not options.design or name not in SET_ASIDE],
    )
    show(beside_chain_ladder(range(first, first + options.books), names))


if __name__ == "__main__":
    main()
