"""The settings of ``AntonioPlat``."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxreserve.errors import Settings

_PRINTED_BANDS: list[float] = [30, 91, 182, 365, 548, 730, 1095, 1460, 1825]
_EXTENDED_BANDS: list[float] = [*_PRINTED_BANDS, 2190, 2555, 2920, 3285, 3650, 4380, 5475]
_PRINTED = {"family": "log-normal", "estimate_inflation": False, "estimate_pace": False, "bands": _PRINTED_BANDS}


class AntonioPlatSettings(Settings):
    """The ``[antonio_plat]`` section of a configuration.

    Attributes:
        form: ``"printed"`` fits one log-normal by likelihood to all of a period's payments. ``"extended"`` fits each
            kind of payment apart, holds its mean at the mean that was paid, and estimates the calendar. It supplies
            ``family``, ``estimate_inflation``, ``estimate_pace`` and ``bands``, where they are not given.
        family: The distribution of payments. ``"auto"`` chooses the likeliest for each group of them. The printed form
            has only the log-normal.
        estimate_inflation: Estimate past and future inflation. A run that is given its inflation uses that instead.
        estimate_pace: Estimate how the speed of settlement has changed over the calendar.
        future_inflation: A yearly rate for the future, such as 0.03, in place of the estimated ones.
        max_steps: The most steps of each of the calendar's chains, when they have to run on to converge.
        bands: The days since the report at which the hazards of events may change. By default they run to
            fifteen years, or to five in the printed form.
        mass_days: The first days of the reporting delay, each of which has a chance of its own.
        period_days: The days in a development period. Each period since occurrence has its own payment sizes.
        limit: The most that one claim can pay, in the book's money.
        horizon_years: The years after the valuation at which the simulation stops.
    """

    form: Literal["extended", "printed"] = "extended"
    family: Literal["auto", "log-normal", "gamma", "weibull", "pareto"] = "auto"
    estimate_inflation: bool = True
    estimate_pace: bool = True
    future_inflation: float | None = Field(None, gt=-1, lt=1)
    max_steps: int = Field(6000, ge=0)
    bands: list[Annotated[float, Field(gt=0)]] = Field(_EXTENDED_BANDS, max_length=31)
    mass_days: int = Field(9, ge=0, le=31)
    period_days: float = Field(365.25, gt=0)
    limit: float | None = Field(None, gt=0)
    horizon_years: float = Field(60.0, gt=0, le=100)

    @model_validator(mode="before")
    @classmethod
    def _apply_form(cls, values: dict[str, object]) -> dict[str, object]:
        """Fill in what the printed form supplies."""
        return _PRINTED | values if values.get("form") == "printed" else values

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        """Refuse a family that the form would ignore."""
        if self.form == "printed" and self.family not in ("auto", "log-normal"):
            raise ValueError(f'the printed form is log-normal. For family = "{self.family}", set form = "extended"')
        return self

    @property
    def case_reserves(self) -> bool:
        """Whether case reserves are used, as the calendar asks. They never are."""
        return False
