"""How a reserve is to be stated: discounted or not, at what confidence, and beside what booked figure."""

from typing import Any

from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.records import stored_as


@stored_as("basis")
class Basis(Settings):
    discount: float | dict[float, float] | None = None  # a yearly rate, or spot rates by term in years
    confidence: float = Field(0.75, gt=0, lt=1)  # of the risk adjustment
    booked: float | None = None

    def changed(self, **values: Any) -> "Basis":
        return Basis.parse(self.model_dump() | values)
