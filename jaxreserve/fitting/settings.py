"""Settings that several models share."""

from pydantic import Field

from jaxreserve.errors import Settings


class ClaimSettings(Settings):
    """The settings of a model that regresses on covariates, and takes its unreported claims from the shared parts.

    Attributes:
        covariates: Those to use. By default the book's, with coverage and the reporting delay.
        interactions: Products of covariates, such as ``"age:sex"``.
        ibnr: Whether to add unreported claims.
        estimate_reporting_speed: Estimate how the speed of reporting has changed over the calendar. Otherwise one
            distribution of delays serves all years.
        limit: The most that one claim can pay, in the book's money.
        max_steps: The most steps per chain, when it has to run on to converge.
    """

    covariates: list[str] | None = None
    interactions: list[str] = []
    ibnr: bool = True
    estimate_reporting_speed: bool = True
    limit: float | None = Field(None, gt=0)
    max_steps: int = Field(6000, ge=0)


class RegressionSettings(ClaimSettings):
    """The settings of such a model whose regressions can be sampled.

    Attributes:
        chains: The number of chains.
        warmup: The steps that each discards.
        samples: The draws that each keeps, at the least.
    """

    chains: int = Field(4, ge=2, le=256)
    warmup: int = Field(50, ge=0)
    samples: int = Field(400, ge=8)
