"""What a fit of the activation model keeps, and stores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.ultimates.case_reserves import Cases
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import ShareModel
from jaxreserve.models.activation.remainder import Claims, Model
from jaxreserve.records import stored_as
from samplers.programs import bucket

MANY_CLAIMS = 8192  # beyond which padding soon costs more than compiling again
FINE_STEP = 512  # claims; so many are then the most that is padded
PARTS_BY_COVERAGE = ("activation", "payment", "severity")  # the other parts are of the whole claim


class Regression(NamedTuple):
    """Names one of the model's regressions.

    Attributes:
        part: ``"pattern"``, ``"activation"``, ``"payment"``, ``"severity"``, ``"closing"`` or ``"life"``.
        period: The development period.
        coverage: The coverage's number, or 0 for a part that is of the whole claim.
    """

    part: str
    period: int
    coverage: int = 0

    @property
    def key(self) -> tuple[str, int, int]:
        """The same as a plain tuple, which is what stored files hold."""
        return self.part, self.period, self.coverage


@stored_as("activation tail")
class Tail(NamedTuple):
    """The open claims that have entered j*. All but ``rows`` are padded with zeros.

    Attributes:
        rows: Their places among the book's claims.
        claims: Their covariates and patterns.
        owed: What they have paid since j*, and their ages from then.
        latent: One imputation of how they end, from which a simulation starts.
    """

    rows: NDArray[np.intp]
    claims: Claims
    owed: Owed
    latent: Latent


@stored_as("activation fit")
@dataclass(frozen=True)
class Fitted:
    """All that a simulation needs of a fit.

    Attributes:
        masks: (coverages, patterns) The patterns, commonest first; None where coverages are independent.
        barred: (periods, patterns, patterns + 1) Each period's ``barred_steps``; None likewise.
        estimates: Of the regressions before j* and the activations in it, by ``Regression.key``.
        families: The distribution chosen for each severity, by ``Regression.key``.
        model: What is fixed in the remainder from j* on.
        remainder: The estimate of the remainder's parameters.
        shares: The paid-share model, or None where remaining severities are truncated.
        tail: The open claims that have entered j*.
        family_table: Every family that was tried, with its AIC and BIC.
        shifts: (variants, parameters) What each variant of the paid-share model adds to the remainder's parameters. It
            is None where there is no such model, and in fits stored before format 4.
        young_cases: The regression of case reserves before j*, with its variants; or None if they are not used.
    """

    masks: Bools | None
    barred: Floats | None
    estimates: dict[tuple[str, int, int], Estimate]
    families: dict[tuple[str, int, int], str]
    model: Model
    remainder: Estimate
    shares: ShareModel | None
    tail: Tail
    family_table: pd.DataFrame
    shifts: Floats | None = None
    young_cases: Cases | None = None


def room_for(claims: int) -> int:
    """Return the size to which arrays of so many claims are padded, so that like sizes share a program."""
    largest = -(-claims // FINE_STEP) * FINE_STEP if claims > MANY_CLAIMS else MANY_CLAIMS
    return min(bucket(claims, 256, 2048), largest)
