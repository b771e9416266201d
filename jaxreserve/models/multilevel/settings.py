"""The ``[multilevel]`` section of a configuration."""

from typing import Literal

from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.model_parts.ultimates.settings import UltimateSettings

Treatment = Literal["paid-share", "imputation", "censored", "no-censoring", "closed-only"]


class CorrelationPrior(Settings):
    centre: float = Field(0.3, ge=0, lt=1)  # the correlation in the inverse-Wishart's scale matrix
    weight: float = Field(3.0, gt=0)  # its degrees of freedom, less the number of coverages
    between: tuple[float, float] = (8.0, 4.0)  # the beta prior of (gamma + 1) / 2


class MultilevelSettings(UltimateSettings):
    treatment: Treatment = "paid-share"
    expenses: str | None = None  # the coverage that has a logistic model given the type; by default, by its name
    types: list[list[str]] | None = None  # the sets of coverages that can pay together; by default, those seen
    threshold: float = Field(0.0, ge=0)  # a coverage that pays no more than this counts as unpaid
    degrees_of_freedom: float | None = Field(None, ge=2, le=1000)  # by default, from pairwise fits
    correlation_prior: CorrelationPrior = CorrelationPrior()
    ordered: dict[str, list[str]] = {}  # covariates whose levels have an order, with those levels; [] for numbers
    transition_covariates: list[str] = []  # of the transition and no-further-payment models
