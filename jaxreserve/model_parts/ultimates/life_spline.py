"""A file's life as a covariate of what it costs: a linear spline in the log of the life.

Open files are the long ones, so a reserve rests on how cost goes with the longest lives. The spline lets those follow a
slope that the many short files do not set. Beyond the last knot it carries straight on.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.records import stored_as

_KNOTS = (0.5, 0.8, 0.93, 0.98)  # quantiles of all files' lives so far, closer together where the money is
_BEND_SCALE = 0.5  # multiplies a bend's column, so that a change of slope has half the prior spread of an effect


@stored_as("life spline")
class LifeSpline(NamedTuple):
    """The columns that a life adds to a design.

    Attributes:
        knots: The log days at which the slope may change.
        origin: The log days from which a first column is linear, or None if the model has that slope elsewhere.
    """

    knots: Float[Tensor, "knots"]
    origin: Float[Tensor, ""] | np.floating | None

    @classmethod
    def of(cls, files: Files, linear: bool) -> "LifeSpline":
        """Place the knots for a book. With ``linear`` the columns include the log life itself."""
        knots = np.quantile(np.log(files.life), _KNOTS)
        return cls(knots, knots[0] if linear else None)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.knots) + (self.origin is not None)

    def columns(self, log_life: Float[Tensor, "files"]) -> Float[Tensor, "width files"]:
        """Evaluate the columns, for NumPy or JAX arrays."""
        xp = log_life.__array_namespace__()
        bends = _BEND_SCALE * xp.maximum(log_life - self.knots[:, None], 0.0)
        if self.origin is None:
            return bends
        return xp.concat([(log_life - self.origin)[None], bends])

    def describe(
        self, table: Coefficients, part: str, outcome: str, draws: Floats, estimate: Floats | None = None
    ) -> None:
        """Add the columns' coefficients to a table, as a slope and its changes. ``Coefficients.add`` has the rest."""
        terms = [f"log life, bend {number} at {days:,.0f} days" for number, days in enumerate(np.exp(self.knots), 1)]
        scale = np.full(len(terms), _BEND_SCALE)
        if self.origin is not None:
            terms.insert(0, "log life")
            scale = np.append(1.0, scale)
        table.add(part, outcome, terms, draws * scale, None if estimate is None else estimate * scale)
