"""Predicted over actual on the public back-test cases, for the default and the printed form.

The actual is what was paid after the valuation, to the end of the file, on claims that had occurred by then.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxreserve as jr

CONFIGS = Path(__file__).parents[1] / "configs"
CASES = {
    "splice-1": [32, 40],
    "splice-2": [32, 40],
    "splice-5": [32, 40],
    "lossrx": ["2015-12-31", "2016-12-31", "2017-12-31"],
}


def paid_later(book: jr.Portfolio, view: jr.Portfolio) -> float:
    occurred = book.tables.claims["occurrence"] <= view.valuation
    return float(book.paid[occurred].sum() - view.paid_to_date)


def main(models: dict[str, jr.PointProcess]) -> None:
    rows = []
    for name, dates in CASES.items():
        book = jr.read(CONFIGS / f"{name}.toml")
        for date in dates:
            view = book.as_of(date)
            actual = paid_later(book, view)
            for label, model in models.items():
                reserve = model.fit(view).simulate(until=book.valuation_date)
                total = reserve.window.draws()["total"]
                row = {"book": name, "valuation": date, "model": label, "actual": round(actual)}
                row |= {"ratio": total.mean() / actual, "pit": (total < actual).mean()}
                rows.append(row | {"converged": reserve.diagnostics["converged"]})
                print(rows[-1], reserve.diagnostics, flush=True)
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False))
    print("Mean absolute error:", np.abs(table["ratio"] - 1).groupby(table["model"]).mean().round(3).to_dict())


if __name__ == "__main__":
    main({"default": jr.PointProcess(), "printed": jr.PointProcess(form="printed")})
