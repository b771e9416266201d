"""Settings that the models of ultimates share."""

from pydantic import Field

from jaxreserve.fitting.settings import RegressionSettings


class UltimateSettings(RegressionSettings):
    """The settings of every model that predicts ultimates.

    Attributes:
        covariates_by_part: The covariates and interactions of single parts of the model, by the part's name, such as
            ``"life"``. A part that is not named takes ``covariates`` and ``interactions``.
        coefficient_sd: The prior standard deviation of the effect of a level, or of one standard deviation of a number.
            Effects on log odds get twice it.
        largest_multiple: No claim pays more than this many times the most that any claim of the book has paid.
        rounds: The rounds of imputing open claims between two simulated draws. By default the book's size sets it.
    """

    covariates_by_part: dict[str, list[str]] = {}
    coefficient_sd: float = Field(1.0, gt=0)
    largest_multiple: float = Field(10.0, ge=1)
    rounds: int | None = Field(None, ge=1)
