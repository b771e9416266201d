"""What writing a run's files adds to the demo, in a new process, so that loading matplotlib counts."""

import tempfile
import time
from pathlib import Path

import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, show
from jaxreserve.results.run_folder import write_run
from jaxreserve.synthetic.scenarios import synthetic_book


def tables(quick: bool) -> Tables:
    made = synthetic_book("large-late", 5000, 0)
    fit = jr.Projection().fit(jr.read(made.transactions()).as_of(made.valuation_date))
    reserve = fit.simulate()
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        write_run(Path(folder), reserve, fit)
        sizes = {f"{path.name}, MB": path.stat().st_size / 1e6 for path in sorted(Path(folder).glob("[fr]*.*"))}
        return {"": pd.DataFrame([{"Seconds": time.perf_counter() - start} | sizes])}


if __name__ == "__main__":
    show(tables(False))
