"""Claim-by-claim insurance reserving."""

from jaxreserve.errors import InputError
from jaxreserve.jobs import check, read, run
from jaxreserve.models.point_process.model import PointProcess
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Reserve

__all__ = ["InputError", "PointProcess", "Portfolio", "Reserve", "check", "read", "run"]
