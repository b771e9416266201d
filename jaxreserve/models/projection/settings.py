"""The ``[projection]`` section of a configuration."""

from pydantic import Field

from jaxreserve.fitting.settings import ClaimSettings


class ProjectionSettings(ClaimSettings):
    """The projection's settings, beside those that it shares with the models of ultimates.

    Attributes:
        case_reserves: Use case reserves, where the book has them.
        estimate_inflation: Estimate past and future inflation. A run that is given its inflation uses that instead.
        future_inflation: A yearly rate for the future, such as 0.03, in place of the estimated ones. The past is still
            estimated, and the doubt about the future stays.
        estimate_pace: Estimate how the speed of settlement has changed over the calendar.
        step_months: The length of a step, in months. By default it is about a quarter of a claim's usual life.
        tail_years: The years in which a value gives way to its anchor, at an age beyond which claims have been watched
            for only one year in all. A greater number makes the anchor a weaker prior.
        model_risk: The standard deviation of the log of a factor on the whole reserve, for the risk that the model
            is wrong.
        horizon_years: The years after the valuation at which the simulation stops.
    """

    case_reserves: bool = True
    estimate_inflation: bool = True
    future_inflation: float | None = Field(None, gt=-1, lt=1)
    estimate_pace: bool = True
    step_months: float | None = Field(None, gt=0, le=24)
    tail_years: float = Field(2.0, gt=0)
    model_risk: float = Field(0.03, ge=0, le=1)
    horizon_years: float = Field(60.0, gt=0, le=100)
