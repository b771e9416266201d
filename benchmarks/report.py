"""What writing a run's files adds to the demo, in a new process, so that loading matplotlib counts."""

import tempfile
import time
from pathlib import Path

import jaxreserve as jr
from jaxreserve.outputs import write_run
from jaxreserve.synthetic.scenarios import synthetic_book


def main() -> None:
    made = synthetic_book("large-late", 5000, 0)
    fit = jr.PointProcess().fit(jr.read(made.transactions()).as_of(made.valuation_date))
    reserve = fit.simulate()
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        write_run(Path(folder), reserve, fit)
        print(f"The report, workbook, tables and stored run: {time.perf_counter() - start:.1f} s")
        for path in sorted(Path(folder).glob("[a-z]*.*")):
            print(f"{path.name}: {path.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
