"""The ``[copula]`` section of a configuration."""

from typing import Literal

from pydantic import Field

from jaxreserve.model_parts.ultimates.settings import UltimateSettings

AMOUNTS = ("gamma", "gb2", "log-normal")  # the families from which "auto" chooses for a coverage
TIMES = ("weibull", "log-normal", "log-logistic")  # and for the settlement time
PIECEWISE = "piecewise"
TIME = "settlement time"  # the name of that margin in tables
Family = Literal["auto", "gamma", "gb2", "log-normal"]


class CopulaSettings(UltimateSettings):
    """The settings of ``Copula``, beside those that all models of ultimates share.

    Attributes:
        open_claims: How open claims are fitted and predicted: by the ``"paid-share"`` model, or by the paper's
            ``"truncation"`` at what is paid, with its censored likelihood.
        method: ``"stages"`` is the three-stage estimator, ``"full"`` refines that on the full likelihood, and
            ``"bayes"`` samples by Metropolis-within-Gibbs.
        last_stage: Whether the correlations between coverages are estimated ``"pairwise"``, or together on the
            ``"full"`` likelihood.
        iterations: The number of further passes through the stages, each on the full likelihood.
        parameter_risk: Whether each draw takes its own parameters. Without it, every draw has the estimates.
        family: The distribution of ultimates, for all coverages or by coverage. ``"auto"`` chooses one for each.
        gb2_covariates: Whether covariates act on a GB2's scale, or on its first shape as in the paper's section 5.
        time_family: The distribution of the settlement time. ``"piecewise"`` has a piecewise-constant hazard, and
            is among the choices of ``"auto"`` under the paid-share model. With ``cost_by_life`` the only other is
            ``"weibull"``.
        cost_by_life: Under the paid-share model, whether a spline of the log settlement time moves each amount's
            margin, so that long claims can cost more or less than the copula alone allows.
        criterion: The information criterion by which ``"auto"`` chooses a family.
        time_dependence: Whether the amounts depend on the settlement time.
        coverage_dependence: Whether the amounts depend on each other, given the settlement time.
        triggered: Which coverages of a claim can pay: those ``"listed"`` in its rows, or ``"all"``. ``"auto"`` takes
            the first where the book lists coverages at the report.
    """

    open_claims: Literal["paid-share", "truncation"] = "paid-share"
    method: Literal["stages", "full", "bayes"] = "stages"
    last_stage: Literal["pairwise", "full"] = "pairwise"
    iterations: int = Field(0, ge=0, le=100)
    parameter_risk: bool = True
    family: Family | dict[str, Family] = "auto"
    gb2_covariates: Literal["scale", "shape"] = "scale"
    time_family: Literal["auto", "weibull", "log-normal", "log-logistic", "piecewise"] = "auto"
    cost_by_life: bool = True
    criterion: Literal["aic", "bic"] = "aic"
    time_dependence: bool = True
    coverage_dependence: bool = True
    triggered: Literal["auto", "listed", "all"] = "auto"

    @property
    def uses_paid_share(self) -> bool:
        """Whether open claims follow the paid-share model, and not the paper's own rule."""
        return self.open_claims == "paid-share"
