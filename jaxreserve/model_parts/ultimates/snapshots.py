"""Files that have since closed, as they stood on earlier dates when they were open."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.ultimates.files import DUST, Files

PER_FILE, MOST = 3, 300_000


class Snapshots(NamedTuple):
    file: NDArray[np.intp]
    age: Floats  # days
    quiet: Floats  # days since the last payment, or else since the report
    paid: Floats  # (coverages, snapshots)


def snapshots(files: Files) -> Snapshots:
    """At evenly spaced dates back from the valuation. So long files are seen most, as they are among open ones."""
    book, clock, closed = files.book, files.book.clock, ~files.is_open
    spacing = files.life[closed].sum() / max(min(PER_FILE * closed.sum(), MOST), 1)
    cuts = clock.ends[clock.now :: -max(round(spacing / clock.days_per_tick), 1)][:0:-1]
    if book.evaluations is not None:
        cuts = cuts[cuts >= book.evaluations[0] - 1e-6]
    first = np.searchsorted(cuts, files.report - 1e-6)
    count = np.maximum(np.searchsorted(cuts, files.close - 1e-6) - first, 0) * closed * files.has_histories
    file, offset = np.repeat(np.arange(len(files)), count), np.cumsum(count) - count
    time = cuts[first[file] + np.arange(len(file)) - offset[file]]

    ledger = files.ledger
    seen = np.maximum(np.searchsorted(cuts, ledger.time - 1e-6) - first[ledger.file], 0)
    early = seen < count[ledger.file]
    ledger, row = ledger.where(early), (offset[ledger.file] + seen)[early]
    steps, last = np.zeros((len(file), len(files.coverages))), files.report[file]
    np.add.at(steps, (row, ledger.coverage), ledger.amount)
    np.maximum.at(last, row[ledger.amount > 0], ledger.time[ledger.amount > 0])
    paid = pd.DataFrame(steps).groupby(file).cumsum().to_numpy().T
    quiet = time - pd.Series(last).groupby(file).cummax().to_numpy()
    return Snapshots(file, time - files.start[file] + 1, quiet, np.where(paid > DUST, paid, 0.0))
