"""The blend's own tables and warnings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxreserve.fitting.fit import Fit
from jaxreserve.models.blend.weights import Weighing, blended

MUCH_MODEL_RISK = 0.1  # a greater standard deviation from past errors earns a warning


def _track_record(weighing: Weighing) -> pd.DataFrame:
    """A row for each back-test and member, and one for the blend with today's weights."""
    rows = []
    for trial in weighing.trials:
        means = {name: forecast.mean for name, forecast in trial.predicted.items()}
        means["blend"] = blended(weighing.weights, means)
        rows += [(trial.date, name, mean, trial.actual) for name, mean in means.items()]
    table = pd.DataFrame(rows, columns=["valuation_date", "member", "predicted", "actual"])
    return table.assign(ratio=table["predicted"] / table["actual"])


def tables(weighing: Weighing) -> dict[str, pd.DataFrame]:
    """Make the tables ``members`` and ``model_risk``, with ``track_record`` between them if there is one."""
    record = _track_record(weighing)
    past_error = (record["ratio"] - 1).abs().groupby(record["member"]).mean()
    figures = {"reserve": weighing.reserves, "prior_weight": weighing.prior_weights, "weight": weighing.weights}
    members = pd.DataFrame(figures).rename_axis("member").reset_index()
    by_name = {"members": members.assign(past_error=[past_error.get(name, np.nan) for name in members["member"]])}
    if weighing.trials:
        by_name["track_record"] = record
    by_name["model_risk"] = pd.DataFrame(weighing.model_risk.items(), columns=["source", "sd"])
    return by_name


def doubts(weighing: Weighing, added: Mapping[str, Fit]) -> list[str]:
    """Warn of a poor record, and pass on the warnings of the members that were ``added`` by name."""
    warnings = [f"The member {name}: {warning}" for name, fit in added.items() for warning in fit.warnings]
    if weighing.model_risk.get("past errors", 0.0) > MUCH_MODEL_RISK:
        warnings.append(
            "At earlier dates in this book the models missed by more than their ranges allowed, so the range is "
            "widened. See the track record, and find out what changed."
        )
    return warnings
