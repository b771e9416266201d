"""How a reserve is to be stated: discounted or not, at what confidence, and beside what booked figure."""

from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.records import stored_as


@stored_as("basis")
class Basis(Settings):
    """The choices that change how a reserve is stated, and none of its draws.

    Attributes:
        discount: A yearly rate for present values, or spot rates by term in years. None gives nominal amounts only.
        confidence: The confidence level of the risk adjustment.
        booked: A reserve that is held, in the book's money, whose chance of sufficing is to be given.
    """

    discount: float | dict[float, float] | None = None
    confidence: float = Field(0.75, gt=0, lt=1)
    booked: float | None = None

    def changed(self, **values: object) -> "Basis":
        """Return a copy in which these fields have new values.

        Raises:
            InputError: A field is unknown, or its value is not valid.
        """
        return Basis.parse(self.model_dump() | values)
