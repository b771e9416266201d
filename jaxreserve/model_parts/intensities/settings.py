"""The settings of a product of step functions."""

from typing import Literal

from pydantic import Field

from jaxreserve.errors import Settings


class Prior(Settings):
    """Hyperparameters to fix rather than learn. Time is in days, and money in the book's own unit."""

    jump_spacing: float | None = Field(None, gt=0)  # the mean distance between jumps, 1 / lambda
    step_variance: float | None = Field(None, gt=0)
    first_mean: float | None = None  # of the first log level
    first_variance: float | None = Field(None, gt=0)


class StepSettings(Settings):
    chains: int = Field(4, ge=2, le=256)
    warmup: int = Field(200, ge=0)
    samples: int = Field(500, ge=8)  # kept per chain, at the least
    max_steps: int = Field(8000, ge=0)  # per chain, when it has to run on to converge
    level_prior: Literal["random-walk", "around-base", "independent-gamma"] = "random-walk"
    gamma_shape: float = Field(2.0, gt=0)
    priors: dict[str, Prior] = {}  # by function, or "all"
