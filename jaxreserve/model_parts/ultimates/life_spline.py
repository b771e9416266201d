"""A file's life as a covariate of what it costs: linear splines in the log of the life.

Open files are the long ones, so a reserve rests on how cost goes with the longest lives. One spline lets their log
amounts follow a slope that the many short files do not set, and carries straight on beyond the last knot. Another does
the same for the log of the spread, since long files are usually more alike than short ones, and a spread that is too
wide inflates a mean. That one is zero beyond the last knot, so that a family's shapes, and its tail index, are those
of the longest files.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.records import stored_as

_KNOTS = (0.5, 0.8, 0.93, 0.98)  # quantiles of all files' lives so far, closer together where the money is
LOCATION_TERMS = len(_KNOTS) + 1  # a slope, and its change at each knot
SPREAD_TERMS = len(_KNOTS)  # the same, but for the last change, which levels it

# Columns are scaled, so that one prior suits all their coefficients and those of the covariates.
_LOCATION_SCALE = np.array([1.0, *[0.5] * len(_KNOTS)])
_SPREAD_SCALE = 0.2


@stored_as("life spline")
class LifeSpline(NamedTuple):
    """The ``knots`` of both splines, in log days."""

    knots: Float[Tensor, "knots"]

    @classmethod
    def of(cls, files: Files) -> "LifeSpline":
        """Place the knots for a book."""
        return cls(np.quantile(np.log(files.life), _KNOTS))

    def columns(self, log_life: Float[Tensor, "files"]) -> Float[Tensor, "location_terms files"]:
        """Evaluate the location's columns, for NumPy or JAX arrays. All are zero at the first knot."""
        xp = log_life.__array_namespace__()
        excesses = log_life - self.knots[:, None]
        return _LOCATION_SCALE[:, None] * xp.concat([excesses[:1], xp.maximum(excesses, 0.0)])

    def spread_columns(self, columns: Float[Tensor, "location_terms files"]) -> Float[Tensor, "spread_terms files"]:
        """Make the log spread's columns from the location's, for NumPy or JAX arrays."""
        excesses = columns / _LOCATION_SCALE[:, None]
        at_last_knot = self.knots[-1] - self.knots[np.array([0, *range(SPREAD_TERMS - 1)])]
        return _SPREAD_SCALE * (excesses[:-1] - excesses[-1] - at_last_knot[:, None])

    def all_columns(self, log_life: Float[Tensor, "files"]) -> Float[Tensor, "spline_terms files"]:
        """Evaluate the location's columns, and after them the log spread's."""
        columns = self.columns(log_life)
        return log_life.__array_namespace__().concat([columns, self.spread_columns(columns)])

    def describe(
        self, table: Coefficients, part: str, outcome: str, draws: Floats, estimate: Floats | None = None
    ) -> None:
        """Add the location's coefficients to a table, and any of the spread that follow them.

        They are stated as a slope and its changes, and one whose every draw is zero is left out. The arguments are
        those of ``Coefficients.add``.
        """
        bends = [f"log life, bend {number} at {days:,.0f} days" for number, days in enumerate(np.exp(self.knots), 1)]
        of_location = ["log life", *bends]
        terms = np.array([*of_location, *[f"log spread:{term}" for term in of_location[:-1]]])
        scale = np.append(_LOCATION_SCALE, np.full(SPREAD_TERMS, _SPREAD_SCALE))
        used = np.flatnonzero(draws.any(axis=0))
        best = None if estimate is None else estimate[used] * scale[used]
        table.add(part, outcome, terms[used].tolist(), draws[:, used] * scale[used], best)
