"""Models by the names that configurations use. A model's settings are in the section of its name."""

from collections.abc import Callable
from typing import Protocol

from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.models.shared.fit import Fit
from jaxreserve.portfolio.portfolio import Portfolio


class Model(Protocol):
    name: str

    def fit(self, book: Portfolio, seed: int = ..., *, progress: bool = ...) -> Fit: ...


MODELS: dict[str, Callable[..., Model]] = {model.name: model for model in (PointProcess,)}
