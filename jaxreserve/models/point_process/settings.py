"""The ``[point_process]`` section of a configuration."""

from typing import Literal

from pydantic import Field, PositiveFloat, model_validator

from jaxreserve.model_parts.intensities.grids import FACTOR_CELLS
from jaxreserve.model_parts.intensities.settings import StepSettings

_HISTORY = ["mean_payment", "payment_count", "last_ratio", "claim_age", "report_delay"]
_SWITCHES = ("estimate_inflation", "estimate_pace", "estimate_reporting_speed", "case_reserves", "shared_tail")
_EXTENDED: dict[str, object] = {
    "timing_factors": [*_HISTORY, "covariates"],
    "size_factors": [*_HISTORY, "wait", "covariates"],
    "size_scale": "log",
    "size_zones": [0.5, 0.75, 0.88, 0.94, 0.97],  # each zone holds about half of the payments that reach it
    # A simulated payment follows its claim's earlier ones only to within a band of ``mean_payment``. Cuts any nearer to
    # 1 would take that noise for a change in the claim.
    "ratio_cuts": [0.11, 0.33, 3.0, 9.0, 27.0],
    **dict.fromkeys(_SWITCHES, True),
}
_PRINTED: dict[str, object] = {
    "timing_factors": [],
    "size_factors": [],
    "size_scale": "linear",
    "size_zones": [],
    "ratio_cuts": [],
    **dict.fromkeys(_SWITCHES, False),
}


def _is_quantile(value: object) -> bool:
    """Whether a value, not yet validated, is strictly between 0 and 1."""
    return isinstance(value, float) and 0 < value < 1


class PointProcessSettings(StepSettings):
    """The point process's settings, beside those of its priors and chains.

    Attributes:
        form: ``"printed"`` is the paper's own model. ``"extended"`` adds factors for the claim's history and
            covariates, the calendar and case reserves. It supplies the next ten settings, where they are not given.
        timing_factors: What multiplies the hazards of a claim's next event, such as ``"claim_age"`` or a covariate.
        size_factors: What multiplies the hazards of a payment's size.
        size_scale: Whether those hazards are step functions of the ``"log"`` amount or the ``"linear"`` one.
        size_zones: Up to seven quantiles of the payments, which cut the axis of sizes into zones. Each zone has
            factors of its own.
        shared_tail: Give the largest payments a zone that all kinds of payment share, and whose only factors are
            amounts of money, such as the case reserve.
        ratio_cuts: Where the factor ``"last_ratio"`` is cut into bands. With none, it is cut at its quantiles.
        estimate_inflation: Estimate past and future inflation. A run that is given its inflation uses that instead.
        estimate_pace: Estimate how the speed of settlement has changed over the calendar.
        estimate_reporting_speed: Estimate how the speed of reporting has changed over the calendar.
        case_reserves: Make an open claim's case reserve a factor of its timing and sizes, where the book has them.
        future_inflation: A yearly rate for the future, such as 0.03, in place of the estimated ones. The past is still
            estimated, and the doubt about the future stays.
        occurrence_factors: The covariates that multiply the rate of occurrence. By default they are chosen from the
            data.
        tail_index: On the log scale, the index of the heaviest Pareto tail allowed beyond the largest payment seen.
        limit: The most that one claim can pay, in the book's money.
        horizon_years: The years after the valuation at which the simulation stops.
    """

    form: Literal["extended", "printed"] = "extended"
    timing_factors: list[str]
    size_factors: list[str]
    size_scale: Literal["log", "linear"]
    size_zones: list[float] = Field(max_length=7)
    shared_tail: bool
    ratio_cuts: list[PositiveFloat] = Field(max_length=FACTOR_CELLS - 1)
    estimate_inflation: bool
    estimate_pace: bool
    estimate_reporting_speed: bool
    case_reserves: bool
    future_inflation: float | None = Field(None, gt=-1, lt=1)
    occurrence_factors: list[str] | None = None
    tail_index: float = Field(3.0, gt=1)
    limit: float | None = Field(None, gt=0)
    horizon_years: float = Field(60.0, gt=0, le=100)

    @model_validator(mode="before")
    @classmethod
    def _apply_form(cls, values: dict[str, object]) -> dict[str, object]:
        """Fill in what the form supplies. An unknown form is left for its own field to refuse."""
        zones = values.get("size_zones")
        if isinstance(zones, list) and not all(map(_is_quantile, zones)):
            raise ValueError("size_zones must be quantiles between 0 and 1")
        defaults = _PRINTED if values.get("form") == "printed" else _EXTENDED
        return defaults | values
