"""The ``[blend]`` section of a configuration."""

from typing import Any

from pydantic import Field

from jaxreserve.errors import Settings


class BlendSettings(Settings):
    """The blend's settings.

    Attributes:
        members: The names of further models to blend, such as ``"point-process"``.
        settings: Settings for any member, under its name. Chain ladder's are under ``"paid chain ladder"`` and
            ``"incurred chain ladder"``.
        backtests: The number of earlier dates at which the members are fitted and scored. With 0 they keep their prior
            weights.
        model_risk: The standard deviation of the log of a factor on the whole reserve, for the risk that the models
            are wrong. By default it comes from their past errors and their disagreement.
    """

    members: list[str] = []
    settings: dict[str, dict[str, Any]] = {}
    backtests: int = Field(3, ge=0, le=6)
    model_risk: float | None = Field(None, ge=0, le=1)
