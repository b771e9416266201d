"""How often 90% intervals hold the truth, on books drawn from the model."""

import argparse

import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.model_books import model_book
from benchmarks.tables import Tables, percent


def ranks(form: str, claims: int, seed: int) -> dict[str, float]:
    """The truth's rank among the draws, with ties broken at random."""
    rng = np.random.default_rng(seed)
    book = model_book(rng, claims, history=form == "extended")
    model = jr.PointProcess(form=form, warmup=100, samples=200, max_steps=0)
    reserve = model.fit(jr.read(book.transactions()).as_of(book.valuation_date), seed).simulate(800)
    draws = reserve.draws().assign(ibnr_count=reserve.ibnr_count)
    return {
        name: ((draws[name] < truth).sum() + rng.random() * ((draws[name] == truth).sum() + 1)) / (len(draws) + 1)
        for name, truth in book.outcome().items()
    }


def tables(quick: bool) -> Tables:
    rows = []
    for form in ["printed"] if quick else ["extended", "printed"]:
        table = pd.DataFrame([ranks(form, 2000, seed) for seed in range(5 if quick else 200)])
        rows.append({"form": form, "books": len(table)} | dict(((table > 0.05) & (table < 0.95)).mean().map(percent)))
    return {"": pd.DataFrame(rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--form", choices=["extended", "printed"], default="extended")
    parser.add_argument("--books", type=int, default=200)
    parser.add_argument("--claims", type=int, default=2000)
    options = parser.parse_args()
    rows = []
    for seed in range(options.books):
        rows.append(ranks(options.form, options.claims, seed))
        if len(rows) % 25 == 0 or len(rows) == options.books:
            table = pd.DataFrame(rows)
            figures = {
                "inside": ((table > 0.05) & (table < 0.95)).mean(),
                "below": (table <= 0.05).mean(),
                "mean rank": table.mean(),
            }
            print(f"{options.form}, {len(rows)} books\n{pd.DataFrame(figures).round(3)}", flush=True)


if __name__ == "__main__":
    main()
