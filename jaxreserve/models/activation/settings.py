"""The ``[activation]`` and ``[independence]`` sections of a configuration."""

from typing import Annotated, Literal

from pydantic import Field

from jaxreserve.model_parts.ultimates.settings import UltimateSettings

SEVERITIES = ("log-normal", "gamma", "pareto", "weibull", "gb2")
Family = Literal["auto", "log-normal", "gamma", "pareto", "weibull", "gb2"]
Period = Literal["week", "month", "quarter", "half-year", "year"] | Annotated[int, Field(ge=1, le=120)]


class ActivationSettings(UltimateSettings):
    period: Period | None = None  # a name, or months; by default a year, or less in a young book
    stabilisation: int | None = Field(None, ge=1, le=120)  # j*; by default from the data
    open_claims: Literal["paid-share", "truncation", "settled-only"] = "paid-share"
    method: Literal["likelihood", "bayes"] = "likelihood"
    parameter_risk: bool = True  # without it, every draw has the estimates
    family: Family | dict[str, Family] = "auto"  # for all coverages, or by coverage
    criterion: Literal["aic", "bic"] = "aic"
