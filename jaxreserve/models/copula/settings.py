"""The ``[copula]`` section of a configuration."""

from typing import Literal

from pydantic import Field

from jaxreserve.model_parts.ultimates.settings import UltimateSettings

AMOUNTS, TIMES = ("gamma", "gb2", "log-normal"), ("weibull", "log-normal", "log-logistic")
Family = Literal["auto", "gamma", "gb2", "log-normal"]


class CopulaSettings(UltimateSettings):
    open_claims: Literal["paid-share", "truncation"] = "paid-share"
    method: Literal["stages", "full", "bayes"] = "stages"
    last_stage: Literal["pairwise", "full"] = "pairwise"
    iterations: int = Field(0, ge=0, le=100)  # further passes through the stages, each on the full likelihood
    parameter_risk: bool = True  # without it, every draw has the estimates
    family: Family | dict[str, Family] = "auto"  # for all coverages, or by coverage
    gb2_covariates: Literal["scale", "shape"] = "scale"
    time_family: Literal["auto", "weibull", "log-normal", "log-logistic"] = "auto"
    criterion: Literal["aic", "bic"] = "aic"
    time_dependence: bool = True  # between the settlement time and the amounts
    coverage_dependence: bool = True  # between the amounts, given the settlement time
    triggered: Literal["auto", "listed", "all"] = "auto"
