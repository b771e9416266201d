"""Settings that these models share."""

from pydantic import Field

from jaxreserve.errors import Settings


class UltimateSettings(Settings):
    covariates: list[str] | None = None  # by default the book's, with coverage and report_delay
    interactions: list[str] = []  # such as "age:sex"
    coefficient_sd: float = Field(1.0, gt=0)  # the prior's, for a level or a standard deviation; twice it for log odds
    ibnr: bool = True
    limit: float | None = Field(None, gt=0)  # the most that one claim can pay
    largest_multiple: float = Field(10.0, ge=1)  # no claim pays more than this many times the most that any has
    rounds: int | None = Field(None, ge=1)  # of imputation between two simulated draws; by default from the book's size

    chains: int = Field(4, ge=2, le=256)
    warmup: int = Field(50, ge=0)
    samples: int = Field(400, ge=8)  # kept per chain, at the least
    max_steps: int = Field(6000, ge=0)  # per chain, when it has to run on to converge
