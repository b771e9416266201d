"""What a model's tables of the calendar and of a blend say, in words. A table is known by its name and columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

_COLUMNS = {
    "calendar": {"function", "date", "years", "level", "q05", "q95", "change_chance"},
    "changes": {"function", "from", "to", "likeliest", "chance", "factor", "q05", "q95", "kind"},
    "members": {"member", "reserve", "prior_weight", "weight", "past_error"},
    "track_record": {"valuation_date", "member", "predicted", "actual", "ratio"},
    "model_risk": {"source", "sd"},
}
_ORDINALS = ("first", "second", "third", "fourth")
_ROUNDED_FROM = 20  # per cent: a change of this size is given to the nearest five, since it is known no better
_HALF_YEAR = 0.5  # a function that is seen less often than this has its changes dated by the year


class Verb(NamedTuple):
    """Two forms of a verb.

    Attributes:
        past: As in "prices rose".
        infinitive: As in "prices began to rise".
    """

    past: str
    infinitive: str


class Wording(NamedTuple):
    """How to speak of a function of the calendar.

    Attributes:
        name: What it is called within a sentence.
        subject: What begins a sentence about a change.
        up: The verbs for a rise.
        down: The verbs for a fall.
    """

    name: str
    subject: str
    up: Verb
    down: Verb


_RISE = Verb("rose", "rise")
_FALL = Verb("fell", "fall")
_SPEED_UP = Verb("sped up", "speed up")
_SLOW = Verb("slowed", "slow")
_STRENGTHEN = Verb("strengthened", "strengthen")
_WEAKEN = Verb("weakened", "weaken")
_WORDINGS = {
    "prices": Wording("prices", "Prices", _RISE, _FALL),
    "pace": Wording("the pace of settlement", "Settlement", _SPEED_UP, _SLOW),
    "strength": Wording("the strength of case reserves", "Case reserves", _STRENGTHEN, _WEAKEN),
    "reporting": Wording("the speed of reporting", "Reporting", _SPEED_UP, _SLOW),
}


def wording(function: str) -> Wording:
    """Give the words for a function. One that is not the package's own goes by its name."""
    return _WORDINGS.get(function, Wording(function, function.capitalize(), _RISE, _FALL))


def recognised(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Pick out the tables that have sections of their own. Another table of the same name is left for the model's."""
    known = {name: table for name, table in tables.items() if name in _COLUMNS and _COLUMNS[name] <= set(table)}
    if "calendar" not in known or not len(known["calendar"]):
        known.pop("changes", None)
    if "members" not in known or not len(known["members"]):
        known.pop("track_record", None)
    return {name: table for name, table in known.items() if len(table)}


def changes_of(tables: Mapping[str, pd.DataFrame], function: str) -> pd.DataFrame:
    """Give one function's likely changes in order of time, from the ``recognised`` tables."""
    changes = tables.get("changes", pd.DataFrame(columns=sorted(_COLUMNS["changes"])))
    return changes[changes["function"] == function].sort_values("likeliest")


def chance_in_words(chance: float) -> str:
    """Write a chance as a percentage. Draws cannot show that anything is certain."""
    return "over 99%" if chance > 0.99 else f"{chance:.0%}"


def _when(date: str | float, path: pd.DataFrame, time_unit: str | None) -> str:
    """Name the period that follows a date of a function's path, no more finely than the path is seen."""
    if not isinstance(date, str):
        return f"{time_unit or 'time'} {round(date, 2):g}"
    first_day = pd.Timestamp(date) + pd.Timedelta(days=1)
    years_between_dates = np.diff(path["years"]).min(initial=np.inf)
    if round(years_between_dates, 1) > _HALF_YEAR:
        return str((first_day + pd.DateOffset(months=6)).year)
    return f"the {_ORDINALS[first_day.quarter - 1]} quarter of {first_day.year}"


def _size(factor: float) -> str:
    """Write how far a factor is from 1."""
    percent = 100 * abs(factor - 1)
    step = 5 if percent >= _ROUNDED_FROM else 1
    return f"{step * round(percent / step):,}%"


def _change_in_words(change: pd.Series, words: Wording, when: str) -> str:
    chance = f"(chance {chance_in_words(change['chance'])})"
    if change["q05"] < 1 < change["q95"]:
        return f"{words.subject} changed around {when} {chance}, in a direction that is not clear."
    verb = words.up if change["factor"] > 1 else words.down
    size = _size(change["factor"])
    if change["kind"] == "bend":
        start = f"{words.subject} began to {verb.infinitive} around {when}"
        return f"{start}, so far by about {size} beyond the earlier trend {chance}."
    return f"{words.subject} {verb.past} by about {size} around {when} {chance}."


def calendar_sentences(tables: Mapping[str, pd.DataFrame], time_unit: str | None) -> list[str]:
    """State each likely change, and then the functions in which none was found.

    Args:
        tables: The ``recognised`` tables.
        time_unit: What one stands for, where the book's times are numbers.

    Returns:
        The sentences. There are none if the model has no functions of the calendar.
    """
    if "calendar" not in tables:
        return []
    sentences = []
    unchanged = []
    for function, path in tables["calendar"].groupby("function", sort=False):
        words = wording(str(function))
        changes = changes_of(tables, str(function))
        for _, change in changes.iterrows():
            sentences.append(_change_in_words(change, words, _when(change["likeliest"], path, time_unit)))
        if not len(changes):
            unchanged.append(words.name)
    if unchanged:
        listed = " or ".join(filter(None, [", ".join(unchanged[:-1]), unchanged[-1]]))
        sentences.append(f"No likely change was found in {listed}, beyond any steady trend.")
    return sentences


def model_risk(tables: Mapping[str, pd.DataFrame]) -> float | None:
    """Give the standard deviation of the log of the reserve that the ``recognised`` tables put down to the model."""
    if "model_risk" not in tables:
        return None
    table = tables["model_risk"]
    totals = table["sd"][table["source"] == "total"]
    return float(totals.iloc[0]) if len(totals) else None


def ratios_by_date(track_record: pd.DataFrame) -> pd.DataFrame:
    """Lay a track record out with a row for each date, in order, and a column of ratios for each member."""
    finite = track_record.assign(ratio=track_record["ratio"].where(np.isfinite(track_record["ratio"])))
    ratios = finite.groupby(["valuation_date", "member"])["ratio"].mean().unstack()
    return ratios[track_record["member"].unique()]


def track_record_by_date(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Set what was paid after each date beside the members' ratios to it, if the ``recognised`` tables allow."""
    if "track_record" not in tables:
        return None
    record = tables["track_record"]
    paid = record.groupby("valuation_date")["actual"].first().rename("paid_since")
    return pd.concat([paid, ratios_by_date(record).round(2)], axis="columns").reset_index()
