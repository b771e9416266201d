"""The settings of a product of step functions."""

from typing import Literal

from pydantic import Field

from jaxreserve.errors import Settings


class Prior(Settings):
    """Hyperparameters of a step function to fix, rather than learn. Time is in days, and money in the book's unit.

    Attributes:
        jump_spacing: The mean distance between jumps, which is 1 / lambda in Haastrup and Arjas (1996).
        step_variance: The variance of a jump in the log level.
        first_mean: The mean of the first log level.
        first_variance: Its variance.
    """

    jump_spacing: float | None = Field(None, gt=0)
    step_variance: float | None = Field(None, gt=0)
    first_mean: float | None = None
    first_variance: float | None = Field(None, gt=0)


class StepSettings(Settings):
    """How a product of step functions is sampled.

    Attributes:
        chains: The number of chains.
        warmup: The sweeps that each chain discards at first.
        samples: The draws that each keeps, at the least.
        max_steps: The most sweeps that each takes, when it has to run on to converge.
        level_prior: The prior of a function's levels: a random walk in logs, gamma variables around a learned base,
            or independent gamma variables.
        gamma_shape: The shape of those gamma priors.
        priors: Hyperparameters to fix, by the name of a function, or under ``"all"`` for every function.
    """

    chains: int = Field(4, ge=2, le=256)
    warmup: int = Field(200, ge=0)
    samples: int = Field(500, ge=8)
    max_steps: int = Field(8000, ge=0)
    level_prior: Literal["random-walk", "around-base", "independent-gamma"] = "random-walk"
    gamma_shape: float = Field(2.0, gt=0)
    priors: dict[str, Prior] = {}
