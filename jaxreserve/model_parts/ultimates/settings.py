"""Settings that these models share."""

from pydantic import Field

from jaxreserve.fitting.settings import RegressionSettings


class UltimateSettings(RegressionSettings):
    coefficient_sd: float = Field(1.0, gt=0)  # the prior's, for a level or a standard deviation; twice it for log odds
    largest_multiple: float = Field(10.0, ge=1)  # no claim pays more than this many times the most that any has
    rounds: int | None = Field(None, ge=1)  # of imputation between two simulated draws; by default from the book's size
