"""What the compiled simulator is given: the parameters of one draw, and the book that all draws share."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.ultimates.case_reserves import Cases
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.model_parts.ultimates.timing import Pattern, Places
from jaxreserve.models.activation.remainder import Claims, Model


class Parameters(NamedTuple):
    """The parameters of one draw. On the host, each has a further leading axis of draws.

    Attributes:
        activation: For each period up to j*, the coefficients of each pattern or, if independent, of each coverage.
        payment: For each period before j*, the coefficients of paying; the last is for being newly active.
        severity: For those periods, the coefficients and shapes of the amounts.
        closing: For those periods, the coefficients of closing: of covariates, active coverages and paying ones.
        remainder: The parameters from j* on.
        variant: Which refit of the paid-share model to use.
        settling_rounds: The rounds of imputation that the draw takes beyond the usual ones.
        young_cases: The regression of case reserves before j*, or None if they are not used.
    """

    activation: Float[Tensor, "periods outcomes columns"]
    payment: Float[Tensor, "periods-1 coverages columns+1"]
    severity: Float[Tensor, "periods-1 coverages columns+shapes"]
    closing: Float[Tensor, "periods-1 columns+2*coverages"]
    remainder: Float[Tensor, "parameters"]
    variant: Int[Tensor, ""]
    settling_rounds: Int[Tensor, ""]
    young_cases: Cases | None


class Lanes(NamedTuple):
    """Claims that have yet to enter j*.

    Attributes:
        row: In the design matrix.
        next: The first development period to simulate; 0 for padding.
        calendar: The calendar period that this is, counted from the valuation's.
        pattern: The number of the last pattern, where there are patterns.
        active: The coverages that are active so far.
        places: Where the claims' payments are booked.
    """

    row: Int[Tensor, "lanes"]
    next: Int[Tensor, "lanes"]
    calendar: Int[Tensor, "lanes"]
    pattern: Int[Tensor, "lanes"]
    active: Bool[Tensor, "coverages lanes"]
    places: Places


class Future(NamedTuple):
    """What all draws of a simulation share.

    Attributes:
        x: The design matrix, padded.
        ends: Of calendar periods, in days after the valuation, padded with the last.
        masks: The patterns, or None where coverages are independent.
        barred: Each period's steps between patterns that cannot happen, or None likewise.
        families: The place in ``FAMILIES`` of each severity before j*.
        model: What is fixed in the remainder.
        shares: The paid-share model, whose table holds every variant; or None to truncate.
        pattern: The timing of payments over a life from j*.
        young: The open claims that have yet to enter j*, or None if that is 1.
        young_x: Their rows of the design matrix.
        young_reserves: Their case reserves, or None if those are not used.
        claims: The open claims that have entered j*.
        owed: What those have paid since, and their ages from then.
        places: Where their payments are booked.
    """

    x: Float[Tensor, "columns rows"]
    ends: Float[Tensor, "calendar"]
    masks: Bool[Tensor, "coverages patterns"] | None
    barred: Float[Tensor, "periods patterns patterns+1"] | None
    families: Int[Tensor, "periods-1 coverages"]
    model: Model
    shares: Shares | None
    pattern: Pattern
    young: Lanes | None
    young_x: Float[Tensor, "columns lanes"] | None
    young_reserves: Float[Tensor, "lanes"] | None
    claims: Claims
    owed: Owed
    places: Places
