"""Writes a small stored run of each model that is named: python tests/storage/fixtures.py MODEL ...

A model's files in a format's folder are written once, and never again: they stand for those that users have kept.
"""

import json
import sys
from pathlib import Path

import jaxreserve as jr
from jaxreserve.model_parts.regression import estimates
from jaxreserve.models.registry import MODELS
from jaxreserve.storage.archive import FORMAT
from jaxreserve.synthetic.scenarios import synthetic_book

DRAWS = 20
SHORT = {"chains": 2, "warmup": 25, "samples": 25, "max_steps": 0}
SETTINGS = {"point-process": SHORT, "multilevel": SHORT | {"ibnr": False}}
SETTINGS |= {name: {"ibnr": False} for name in ("activation", "independence", "copula", "projection")}
SETTINGS["activation"] |= {"stabilisation": 2}

if __name__ == "__main__":
    estimates.NORMAL_DRAWS = DRAWS
    folder, made = Path(__file__).parent / f"format-{FORMAT}", synthetic_book("large-late", 400, 0)
    book, kept = jr.read(made.transactions()).as_of("2018-12-31"), folder / "figures.json"
    figures = json.loads(kept.read_text()) if kept.exists() else {}
    folder.mkdir(exist_ok=True)
    for name in [name for name in sys.argv[1:] if name not in figures]:
        fit = MODELS[name](**SETTINGS.get(name, {})).fit(book.with_inflation(0.02) if name == "antonio-plat" else book)
        extras = {"layer": (2000, 5000), "segment": "coverage"} if name == "antonio-plat" else {}
        reserve = fit.simulate(DRAWS, **extras).with_basis(discount={1: 0.02, 5: 0.03})
        fit.save(folder / f"{name}-fit.zip")
        reserve.save(folder / f"{name}-reserve.zip")
        figures[name] = {key: reserve.summary().loc["total", key] for key in ("mean", "sd")} | {
            "paid": book.paid_to_date
        }
    kept.write_text(json.dumps(figures, indent=2) + "\n")
