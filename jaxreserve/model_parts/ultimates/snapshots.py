"""Files that have since closed, as they stood on earlier dates when they were open."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.ultimates.files import DUST, SAME_TIME, Files
from jaxreserve.seeds import Fixed

VARIANTS = 16  # refits of a regression on snapshots, which carry its parameter risk

_SNAPSHOTS_WORTH = 2  # the most independent observations that the snapshots of one history count for
_PER_FILE = 3  # the mean number of snapshots of a closed file that the dates are spaced for
_MOST = 300_000  # snapshots: a larger book's dates are spaced for about this many in all


class Snapshots(NamedTuple):
    """A row for each closed file and each date on which it was open, in order of file and then of date.

    Attributes:
        file: The file's number.
        age: The days that it had run.
        quiet: The days since its last payment, or else since its report.
        paid: What it had paid, as (coverages, snapshots): net of recoveries, and never below zero.
    """

    file: Ints
    age: Floats
    quiet: Floats
    paid: Floats


def weight_of_snapshot(histories: int, rows: int) -> float:
    """Weigh each row against a prior. The snapshots of one history are far from independent, and count for less."""
    return min(1.0, _SNAPSHOTS_WORTH * histories / rows)


def variant_signs(files: int) -> Floats:
    """Say whether each file's weight moves up or down by itself, as (pairs of variants, files).

    The second variant of a pair moves every weight the other way.
    """
    return Fixed.SHARE_VARIANTS.generator().choice([-1.0, 1.0], (VARIANTS // 2, files))


def _dates(files: Files) -> Floats:
    """Choose evenly spaced ends of ticks, counted back from the valuation and listed in order of time."""
    clock = files.book.clock
    closed = ~files.is_open
    wanted = max(min(_PER_FILE * closed.sum(), _MOST), 1)
    days_apart = files.life[closed].sum() / wanted
    ticks_apart = max(round(days_apart / clock.days_per_tick), 1)
    backwards = clock.ends[clock.now :: -ticks_apart]
    dates = backwards[:0:-1]  # without the valuation, when none of these files was open
    evaluations = files.book.evaluations
    return dates if evaluations is None else dates[dates >= evaluations[0] - SAME_TIME]


def snapshots(files: Files) -> Snapshots:
    """Look at the closed files on evenly spaced dates back from the valuation.

    Long files are therefore seen most often, as they are among open ones. A claim list gives no snapshots.
    """
    dates = _dates(files)
    first_date = np.searchsorted(dates, files.report - SAME_TIME)
    dates_open = np.maximum(np.searchsorted(dates, files.close - SAME_TIME) - first_date, 0)
    count = np.where(~files.is_open & files.has_histories, dates_open, 0)
    first_row = np.cumsum(count) - count
    file = np.repeat(np.arange(len(files)), count)
    time = dates[first_date[file] + np.arange(len(file)) - first_row[file]]

    # Each payment goes to the first of its file's snapshots that shows it, if any does.
    ledger = files.ledger
    date_shown = np.searchsorted(dates, ledger.time - SAME_TIME)
    within_file = np.maximum(date_shown - first_date[ledger.file], 0)
    is_shown = within_file < count[ledger.file]
    row = (first_row[ledger.file] + within_file)[is_shown]
    ledger = ledger.where(is_shown)

    increments = np.zeros((len(file), len(files.coverages)))
    np.add.at(increments, (row, ledger.coverage), ledger.amount)
    paid = pd.DataFrame(increments).groupby(file).cumsum().to_numpy().T

    last_activity = files.report[file]
    pays = ledger.amount > 0
    np.maximum.at(last_activity, row[pays], ledger.time[pays])
    quiet = time - pd.Series(last_activity).groupby(file).cummax().to_numpy()
    return Snapshots(file=file, age=time - files.start[file] + 1, quiet=quiet, paid=np.where(paid > DUST, paid, 0.0))
