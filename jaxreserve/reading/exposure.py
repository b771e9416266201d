"""The exposure table: an amount for each period and, optionally, each combination of covariates."""

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.files import from_frame, read_file
from jaxreserve.reading.settings import ExposureSettings
from jaxreserve.reading.times import read_times


def read_exposure(
    settings: ExposureSettings, covariates: list[str], calendar: Calendar
) -> tuple[pd.DataFrame, Columns]:
    """Rows that cover (start, end] in days, and the record of how they were read."""
    if isinstance(settings.table, pd.DataFrame):
        columns = Columns(from_frame(settings.table), "the exposure table", settings, "data.exposure")
    elif settings.path:
        columns = Columns(read_file(settings.path, settings.encoding), settings.path.name, settings, "data.exposure")
    else:
        raise InputError("data.exposure.path is not set. Give the exposure file.")
    if columns.has("year") and not columns.has("start_date"):
        year = columns.number("year")
        columns.require("year", year)
        wrong = (year % 1 != 0) | (np.abs(year - 2000) > 150 if not calendar.unit else False)
        columns.refuse(wrong, "year is not a year", "Correct it, or give start_date and end_date instead.")
        if calendar.unit:
            start = (year - (calendar.unit != "year")) * calendar.days_per_year - 1e-6 * (calendar.unit == "year")
            end = start + calendar.days_per_year
        else:
            start, end = (calendar.month_end((year - 1970 + later) * 12 - 1) for later in (0, 1))
    else:
        times = read_times(columns, ["start_date", "end_date"], calendar)
        if "end_date" not in times:
            columns.raw("end_date")  # raises, with the columns that the table does have
        for role, values in times.items():
            columns.require(role, values)
        start, end = times["start_date"] - (not calendar.unit), times["end_date"]
        columns.refuse(end <= start, "a period ends before it starts", "Correct the dates.")
    exposure = columns.number("exposure")
    columns.require("exposure", exposure)
    columns.refuse(exposure < 0, "exposure is negative", "Net cancellations against the exposure that they cancel.")
    by = {
        name: columns.available(columns.raw(name)).to_numpy() for name in [*covariates, "coverage"] if columns.has(name)
    }
    return pd.DataFrame({"start": start, "end": end, "exposure": exposure, **by}), columns
