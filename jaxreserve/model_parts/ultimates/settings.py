"""Settings that the models of ultimates share."""

from abc import abstractmethod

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
        estimate_inflation: Estimate past and future inflation. By default that is done under the paid-share model, and
            not under a paper's own rule. A run that is given its inflation uses that instead.
        future_inflation: A yearly rate for the future, such as 0.03, in place of the estimated ones. The past is still
            estimated, and the doubt about the future stays.
        case_reserves: Under the paid-share model, take an open claim's case reserve as evidence of its ultimate.
    """

    covariates_by_part: dict[str, list[str]] = {}
    coefficient_sd: float = Field(1.0, gt=0)
    largest_multiple: float = Field(10.0, ge=1)
    rounds: int | None = Field(None, ge=1)
    estimate_inflation: bool | None = None
    future_inflation: float | None = Field(None, gt=-1, lt=1)
    case_reserves: bool = True

    @property
    @abstractmethod
    def uses_paid_share(self) -> bool:
        """Whether open claims follow the paid-share model, and not a paper's own rule."""

    @property
    def estimates_inflation(self) -> bool:
        """Whether inflation is to be estimated, once the default is settled."""
        return self.uses_paid_share if self.estimate_inflation is None else self.estimate_inflation

    @property
    def uses_case_reserves(self) -> bool:
        """Whether case reserves are to be used, where the book has them."""
        return self.case_reserves and self.uses_paid_share
