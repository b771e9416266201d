"""Claim-by-claim insurance reserving.

``run`` turns a file of claims into a ``Reserve``: draws of what is still to be paid. Step by step, ``read`` gives a
``Portfolio``, a ``Model`` fits it, and the ``Fit`` simulates the reserve. ``check`` shows how a file is read,
``backtest`` scores models on a book's own history, ``batch`` makes many runs, and ``load`` opens a stored one.
``exhibits`` makes the tables and figures of a model's paper.
"""

from jaxreserve.batching.job import batch
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.fitting.model import Model
from jaxreserve.jobs import backtest, check, load, read, run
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
from jaxreserve.papers.job import exhibits
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.results.reserve import Reserve

__sealed__ = True  # what our functions trace depends on no file, clock or variable: see samplers.seals

__all__ = [
    "Activation",
    "AntonioPlat",
    "Blend",
    "Copula",
    "Fit",
    "Independence",
    "InputError",
    "Mack",
    "Model",
    "Multilevel",
    "OverdispersedPoisson",
    "PointProcess",
    "Portfolio",
    "Projection",
    "Reserve",
    "backtest",
    "batch",
    "check",
    "exhibits",
    "load",
    "read",
    "register",
    "run",
]
