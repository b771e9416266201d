"""The ``[point_process]`` section of a configuration."""

from typing import Any, Literal

from pydantic import Field, model_validator

from jaxreserve.model_parts.intensities.settings import StepSettings

_HISTORY = ["mean_payment", "payment_count", "last_ratio", "claim_age", "report_delay"]
_FORMS: dict[str, dict[str, Any]] = {
    "extended": {
        "timing_factors": [*_HISTORY, "covariates"],
        "size_factors": [*_HISTORY, "wait", "covariates"],
        "size_scale": "log",
        "size_zones": [0.5, 0.8, 0.95],
    },
    "printed": {"timing_factors": [], "size_factors": [], "size_scale": "linear", "size_zones": []},
}


class PointProcessSettings(StepSettings):
    form: Literal["extended", "printed"] = "extended"  # supplies the next four, where they are not given
    timing_factors: list[str]
    size_factors: list[str]
    size_scale: Literal["log", "linear"]
    size_zones: list[float] = Field(max_length=7)  # quantiles of the payments, between which factors act alike
    occurrence_factors: list[str] | None = None
    tail_index: float = Field(3.0, gt=1)  # of the heaviest Pareto tail allowed beyond the largest payment seen
    limit: float | None = Field(None, gt=0)  # the most that one claim can pay
    horizon_years: float = Field(60.0, gt=0, le=100)

    @model_validator(mode="before")
    @classmethod
    def _apply_form(cls, values: dict[str, Any]) -> dict[str, Any]:
        zones = values.get("size_zones")
        if isinstance(zones, list) and not all(isinstance(zone, float) and 0 < zone < 1 for zone in zones):
            raise ValueError("size_zones must be quantiles between 0 and 1")
        return _FORMS.get(str(values.get("form")), _FORMS["extended"]) | values
