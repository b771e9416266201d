"""The package's own models, and which of them a run takes if it names none."""

from collections.abc import Collection

from jaxreserve.errors import InputError
from jaxreserve.fitting.model import Model
from jaxreserve.models.activation.model import Activation, Independence
from jaxreserve.models.antonio_plat.model import AntonioPlat
from jaxreserve.models.baselines.mack import Mack
from jaxreserve.models.baselines.odp import OverdispersedPoisson
from jaxreserve.models.blend.model import Blend
from jaxreserve.models.copula.model import Copula
from jaxreserve.models.multilevel.model import Multilevel
from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.models.projection.model import Projection
from jaxreserve.models.registry import register
from jaxreserve.portfolio.portfolio import Portfolio

BUILT_IN: tuple[type[Model], ...] = (
    Blend,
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

for _model in BUILT_IN:
    register(_model)


def default_model(book: Portfolio, configured: Collection[str] = ()) -> str:
    """Choose the model for a run that names none.

    Args:
        book: The book to be fitted.
        configured: The models that were given settings. Settings for the projection or the point process, and none for
            the blend, ask for that model alone.

    Returns:
        The model's name.
    """
    if book.source.layout == "triangle":
        return Mack.name
    if PointProcess.name in configured and not {Projection.name, Blend.name} & set(configured):
        return PointProcess.name
    try:
        Projection().require(book)
    except InputError:  # a claim list, or a book with hardly any history
        return PointProcess.name
    if Projection.name in configured and Blend.name not in configured:
        return Projection.name
    return Blend.name
