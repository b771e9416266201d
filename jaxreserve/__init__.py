"""Claim-by-claim insurance reserving."""

from jaxreserve.errors import InputError
from jaxreserve.jobs import backtest, check, read, run
from jaxreserve.models.antonio_plat.model import AntonioPlat
from jaxreserve.models.baselines.mack import Mack
from jaxreserve.models.baselines.odp import OverdispersedPoisson
from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Reserve

__all__ = [
    "AntonioPlat",
    "InputError",
    "Mack",
    "OverdispersedPoisson",
    "PointProcess",
    "Portfolio",
    "Reserve",
    "backtest",
    "check",
    "read",
    "run",
]
