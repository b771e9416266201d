"""The ``[multilevel]`` section of a configuration."""

from typing import Literal

from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.model_parts.ultimates.settings import UltimateSettings

Treatment = Literal["paid-share", "imputation", "censored", "no-censoring", "closed-only"]


class CorrelationPrior(Settings):
    """The prior of the copula's correlations, as in section 3.5 of the paper.

    Attributes:
        centre: The correlation in the scale matrix of the inverse-Wishart distribution.
        weight: That distribution's degrees of freedom, less the number of coverages.
        between: The two shapes of the beta prior of (gamma + 1) / 2.
    """

    centre: float = Field(0.3, ge=0, lt=1)
    weight: float = Field(3.0, gt=0)
    between: tuple[float, float] = (8.0, 4.0)


class MultilevelSettings(UltimateSettings):
    """The settings of the multilevel model, beside those that all models of ultimates share.

    Attributes:
        treatment: What is done with open files. ``"imputation"`` is the paper's method.
        expenses: The coverage that has a logistic model given the type, or ``""`` for none. By default it is the
            one named expense, expenses or ALAE.
        types: The sets of coverages that can pay together. By default they are those of the closed files.
        threshold: A coverage that pays no more than this, in the book's unit of money, counts as unpaid.
        degrees_of_freedom: Those of the t copula. By default they are chosen by fits to pairs of coverages.
        correlation_prior: The prior of the correlations within and between claimants.
        ordered: The covariates whose levels have an order, each with those levels, or with ``[]`` for a number.
        transition_covariates: The covariates of the chances that an open file is finished, changes type or gains
            expenses.
        transition_clock: From when those chances count the development year. The paper counts from the occurrence.
        cost_by_life: Under the paid-share model, whether a file's life comes first, from a piecewise-constant closing
            hazard, and is a covariate of its type and amounts. Without it those have the paper's regressions, and the
            life is regressed on them.
    """

    treatment: Treatment = "paid-share"
    expenses: str | None = None
    types: list[list[str]] | None = None
    threshold: float = Field(0.0, ge=0)
    degrees_of_freedom: float | None = Field(None, ge=2, le=1000)
    correlation_prior: CorrelationPrior = CorrelationPrior()
    ordered: dict[str, list[str]] = {}
    transition_covariates: list[str] = []
    transition_clock: Literal["occurrence", "report"] = "occurrence"
    cost_by_life: bool = True

    @property
    def uses_paid_share(self) -> bool:
        """Whether open claims follow the paid-share model, and not the paper's own rule."""
        return self.treatment == "paid-share"
