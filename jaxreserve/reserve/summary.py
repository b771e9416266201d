"""A reserve as the JSON value that ``summary.json`` holds."""

import math
from typing import Any

from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord, Split
from jaxreserve.reserve.statistics import as_json

SUMMARY_FORMAT = 1
_LINES = ("total", "rbns", "ibnr", "reopened")
_STAGES = ("read", "compile", "fit", "simulate")


def _split(reserve: ReserveRecord, by: Split) -> dict[str, object]:
    exact = reserve.provenance.exact_moments
    return {str(label): as_json(column.to_numpy(), exact) for label, column in reserve.draws(by).items()}


def summary_of(reserve: ReserveRecord) -> dict[str, Any]:
    """Summarise a reserve in plain values. What its model cannot give is None."""
    provenance = reserve.provenance
    facts = reserve.context.facts
    statement = figures.statement(reserve).reset_index()
    risk = None
    if reserve.process_variance is not None:
        risk = figures.risk_split(reserve)["sd"].drop("total").to_dict()
    diagnostics = {name: None if value == math.inf else value for name, value in provenance.diagnostics.items()}

    identity = {
        "format": SUMMARY_FORMAT,
        "model": provenance.model,
        "valuation_date": facts["valuation_date"],
        "seed": provenance.seed,
        "draws": len(reserve.cube),
        "claims": facts["claims"],
        "paid_to_date": facts["paid_to_date"],
    }
    amounts = {
        "reserve": dict.fromkeys(_LINES) | _split(reserve, "status"),
        "ibnr_count": None if reserve.ibnr_count is None else as_json(reserve.ibnr_count),
        "by_origin": _split(reserve, "origin"),
        "by_coverage": _split(reserve, "coverage") if reserve.coverages else None,
        "by_segment": None if reserve.segments is None else _split(reserve, "segment"),
        "risk": risk,
    }
    stated = {
        "basis": reserve.basis.model_dump(mode="json"),
        "statement": statement.astype(object).where(statement.notna(), None).to_dict("records"),
    }
    trust = {
        "diagnostics": diagnostics,
        "warnings": list(provenance.warnings),
        "seconds": {stage: provenance.seconds.get(stage) for stage in _STAGES},
    }
    return identity | amounts | stated | trust
