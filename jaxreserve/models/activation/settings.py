"""The ``[activation]`` and ``[independence]`` sections of a configuration."""

from typing import Annotated, Literal

from pydantic import Field

from jaxreserve.model_parts.ultimates.settings import UltimateSettings

SEVERITIES = ("log-normal", "gamma", "pareto", "weibull", "gb2")
Family = Literal["auto", "log-normal", "gamma", "pareto", "weibull", "gb2"]
Period = Literal["week", "month", "quarter", "half-year", "year"] | Annotated[int, Field(ge=1, le=120)]


class ActivationSettings(UltimateSettings):
    """The settings of ``Activation`` and ``Independence``, beside those that all models of ultimates share.

    Attributes:
        period: The length of a development period, as a name or a number of months. By default it is a year, or less
            in a book of under 30 months.
        stabilisation: The paper's j*, in periods: from then on a coverage has one remaining severity. By default it is
            chosen from the data.
        open_claims: How the remaining severities of open claims are treated: by the ``"paid-share"`` model, by
            ``"truncation"`` at what is paid, or as in the paper, ``"settled-only"``, which fits closed claims alone
            and then truncates.
        method: ``"likelihood"`` finds posterior modes, and ``"bayes"`` samples by Metropolis-within-Gibbs.
        parameter_risk: Whether each draw takes its own parameters. Without it, every draw has the estimates.
        family: The distribution of severities, for all coverages or by coverage. ``"auto"`` chooses one for each
            coverage and period.
        criterion: The information criterion by which ``"auto"`` chooses.
    """

    period: Period | None = None
    stabilisation: int | None = Field(None, ge=1, le=120)
    open_claims: Literal["paid-share", "truncation", "settled-only"] = "paid-share"
    method: Literal["likelihood", "bayes"] = "likelihood"
    parameter_risk: bool = True
    family: Family | dict[str, Family] = "auto"
    criterion: Literal["aic", "bic"] = "aic"

    @property
    def uses_paid_share(self) -> bool:
        """Whether open claims follow the paid-share model, and not the paper's own rule."""
        return self.open_claims == "paid-share"
