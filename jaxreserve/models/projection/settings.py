"""The ``[projection]`` section of a configuration."""

from pydantic import Field

from jaxreserve.fitting.settings import ClaimSettings


class ProjectionSettings(ClaimSettings):
    case_reserves: bool = True  # use them, where the book has them
    estimate_inflation: bool = True  # unless the run is given its inflation
    future_inflation: float | None = Field(None, gt=-1, lt=1)  # a yearly rate, in place of the estimated ones
    estimate_pace: bool = True
    step_months: float | None = Field(None, gt=0, le=24)  # by default from the claims' usual life
    tail_years: float = Field(2.0, gt=0)  # in which a value at the greatest age in the data gives way to its anchor
    model_risk: float = Field(0.03, ge=0, le=1)  # the standard deviation of a log factor on the whole reserve
    horizon_years: float = Field(60.0, gt=0, le=100)
