"""Settings that these models share."""

from pydantic import Field

from jaxreserve.fitting.settings import ClaimSettings


class UltimateSettings(ClaimSettings):
    coefficient_sd: float = Field(1.0, gt=0)  # the prior's, for a level or a standard deviation; twice it for log odds
    largest_multiple: float = Field(10.0, ge=1)  # no claim pays more than this many times the most that any has
    rounds: int | None = Field(None, ge=1)  # of imputation between two simulated draws; by default from the book's size

    chains: int = Field(4, ge=2, le=256)
    warmup: int = Field(50, ge=0)
    samples: int = Field(400, ge=8)  # kept per chain, at the least
