"""The kinds of record that a stored file can hold, by the names that it uses.

Their names and fields are part of the format. Changing one needs a new format number and a migration.
"""

from typing import Any

from jaxreserve.models.activation import estimation as activation
from jaxreserve.models.activation import remainder
from jaxreserve.models.copula import estimation as copula
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters
from jaxreserve.models.multilevel.accidents import Completed, Position
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.shared.design import Design, Slots, Variable
from jaxreserve.models.shared.posterior import Draws
from jaxreserve.models.shared.ultimates.files import Units
from jaxreserve.models.shared.ultimates.imputation import Latent, Owed
from jaxreserve.models.shared.ultimates.regression import Estimate
from jaxreserve.models.shared.ultimates.severity import Prior
from jaxreserve.models.shared.ultimates.shares import ShareModel, Shares
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Curve, Inflation
from jaxreserve.portfolio.tables import Source, Tables
from jaxreserve.portfolio.triangles import Triangle
from jaxreserve.reserve.basis import Basis
from jaxreserve.reserve.context import Context
from jaxreserve.reserve.reserve import Provenance, Reserve

RECORDS: dict[str, Any] = {
    "reserve": Reserve,
    "provenance": Provenance,
    "context": Context,
    "basis": Basis,
    "triangle": Triangle,
    "book": Portfolio,
    "tables": Tables,
    "source": Source,
    "calendar": Calendar,
    "inflation": Inflation,
    "curve": Curve,
    "step function draws": Draws,
    "design": Design,
    "design slots": Slots,
    "design variable": Variable,
    "units": Units,
    "prior": Prior,
    "estimate": Estimate,
    "share model": ShareModel,
    "share spans": Shares,
    "owed": Owed,
    "latent": Latent,
    "multilevel posterior": Posterior,
    "multilevel position": Position,
    "multilevel files": Completed,
    "activation fit": activation.Fitted,
    "activation tail": activation.Tail,
    "activation claims": remainder.Claims,
    "activation remainder": remainder.Model,
    "copula fit": copula.Fitted,
    "copula form": Form,
    "copula hurdle": Hurdle,
    "copula parameters": Parameters,
}
