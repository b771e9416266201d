"""The exposure table: an amount for each period and, optionally, each combination of covariates."""

import numpy as np
import pandas as pd

from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.reading.assembly import without_totals
from jaxreserve.reading.columns import Columns, available
from jaxreserve.reading.files import load_table
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.times import read_times


def read_exposure(settings: TableSettings, covariates: list[str], calendar: Calendar) -> tuple[pd.DataFrame, Columns]:
    """Rows that cover (start, end] in days, and the record of how they were read."""
    table = without_totals(load_table(settings, "data.exposure"), settings, "data.exposure", ("start_date", "year"))
    columns = Columns(table, settings, "data.exposure")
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
        times, spans = read_times(columns, ["start_date", "end_date"], calendar)
        if "end_date" not in times:
            columns.raw("end_date")  # raises, with the columns that the table does have
        for role, values in times.items():
            columns.require(role, values)
        start, end = times["start_date"] - (not calendar.unit), times["end_date"]
        if spans["start_date"]:  # a month or year, which stands at its end
            start = calendar.month_end(calendar.month(times["start_date"]) - spans["start_date"])
        columns.refuse(end <= start, "a period ends before it starts", "Correct the dates.")
    exposure = columns.number("exposure")
    columns.require("exposure", exposure)
    columns.refuse(exposure < 0, "exposure is negative", "Net cancellations against the exposure that they cancel.")
    by = {name: available(columns.raw(name)).to_numpy() for name in [*covariates, "coverage"] if columns.has(name)}
    return pd.DataFrame({"start": start, "end": end, "exposure": exposure, **by}), columns
