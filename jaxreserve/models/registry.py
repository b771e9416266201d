"""Models by the names that configurations use. A model's settings are in the section of its name."""

from collections.abc import Callable
from typing import Protocol

from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Reserve


class Fit(Protocol):
    def simulate(
        self,
        draws: int = ...,
        *,
        seed: int | None = ...,
        until: Moment | None = ...,
        layer: tuple[float, float] | None = ...,
        segment: str | None = ...,
        progress: bool = ...,
    ) -> Reserve: ...


class Model(Protocol):
    def fit(self, book: Portfolio, seed: int = ..., *, progress: bool = ...) -> Fit: ...


MODELS: dict[str, Callable[..., Model]] = {"point-process": PointProcess}
