"""Models by the names that configurations use. A model's settings are in the section of its name."""

from collections.abc import Collection
from typing import Any, Protocol

from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.models.activation.model import Activation, Independence
from jaxreserve.models.antonio_plat.model import AntonioPlat
from jaxreserve.models.baselines.mack import Mack
from jaxreserve.models.baselines.odp import OverdispersedPoisson
from jaxreserve.models.copula.model import Copula
from jaxreserve.models.multilevel.model import Multilevel
from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.models.projection.model import Projection
from jaxreserve.portfolio.portfolio import Portfolio


class Model(Protocol):
    @property
    def name(self) -> str: ...

    def fit(self, book: Portfolio, seed: int = ..., *, progress: bool = ...) -> Fit: ...


_CLASSES: tuple[Any, ...] = (
    Projection,
    PointProcess,
    Multilevel,
    Activation,
    Copula,
    Independence,
    AntonioPlat,
    Mack,
    OverdispersedPoisson,
)
MODELS = {model.name: model for model in _CLASSES}


def models_for(book: Portfolio) -> list[str]:
    """The names of the models that this kind of book can feed."""
    layout = book.source.layout
    return [
        name
        for name, model in MODELS.items()
        if (model.takes_triangles or layout != "triangle") and (model is not Projection or layout != "claim-list")
    ]


def default_model(book: Portfolio, configured: Collection[str] = ()) -> str:
    """``configured`` are the models that were given settings. Settings for the point process alone ask for it."""
    if book.source.layout == "triangle":
        return Mack.name
    if PointProcess.name in configured and Projection.name not in configured:
        return PointProcess.name
    try:
        Projection().require(book)
    except InputError:  # a claim list, or a book with hardly any history
        return PointProcess.name
    return Projection.name
