"""Books per minute in a batch: beside a loop, for every model, and on one device and two.

A book has 3,000 claims of the large-late scenario. It is made, read, fitted, simulated 1,000 times and stored.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables
from jaxreserve.models.registry import MODELS
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.programs import Stopwatch

SCENARIO, CLAIMS, DRAWS = "large-late", 3000, 1000
PRINTED = {"model": "point-process", "form": "printed"}


def timed(model: Any, books: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        watch, start = Stopwatch(), time.perf_counter()
        entry = {"scenario": SCENARIO, "claims": CLAIMS, "seeds": range(books)}
        table = jr.batch(books=entry, models=[model], draws=DRAWS, out=out)
        seconds = time.perf_counter() - start
    if table["error"].notna().any():
        raise SystemExit(table["error"].dropna().to_string())
    converged = table["converged"].sum() if table["converged"].notna().any() else None
    row = {"Books": books, "Converged": converged, "Programs": watch.programs, "Whole, s": seconds}
    return row | {"Compile, s": watch.compiling, "Books a minute": 60 * books / seconds}


def _loop(seeds: range) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        watch, converged = Stopwatch(), 0
        for seed in seeds:
            fit = jr.PointProcess(form="printed").fit(jr.read(synthetic_book(SCENARIO, CLAIMS, seed).transactions()))
            fit.simulate(DRAWS).save(Path(out) / "reserve.zip")
            fit.save(Path(out) / "fit.zip")
            converged += fit.diagnostics["converged"]
        row = {"Books": len(seeds), "Converged": converged, "Programs": watch.programs, "Whole, s": watch.running}
    return row | {"Compile, s": watch.compiling, "Books a minute": 60 * len(seeds) / row["Whole, s"]}


def beside_a_loop(quick: bool) -> Tables:
    """The loop is warm, and takes the first of the same books."""
    batch = timed(PRINTED, 8 if quick else 256)
    _loop(range(1))
    return {"": pd.DataFrame([{"": "`batch`, cold"} | batch, {"": "A loop, warm"} | _loop(range(2 if quick else 32))])}


def every_model(quick: bool) -> Tables:
    names = ["projection", "odp"] if quick else MODELS
    table = pd.DataFrame([{"Model": f"`{name}`"} | timed(name, 2 if quick else 6) for name in names])
    return {"": table.assign(**{"Without compiling": 60 * table["Books"] / (table["Whole, s"] - table["Compile, s"])})}


def two_devices(quick: bool) -> Tables:
    """Each in a new process with as many cores as devices, after a first batch to compile."""
    rows = []
    for count in (1, 2):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.batches", str(4 * count), str(8 if quick else 32)],
            env=environment,
            preexec_fn=lambda count=count: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count]),
            stdout=subprocess.PIPE,
            check=True,
        )
        rows.append({"Devices": count} | json.loads(done.stdout))
    table = pd.DataFrame(rows)
    return {"": table.assign(**{"Over one device": table["Books a minute"] / table["Books a minute"][0]})}


if __name__ == "__main__":
    print(json.dumps([timed(PRINTED, int(books)) for books in sys.argv[1:]][-1], default=float))
