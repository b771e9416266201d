"""Columns of a regression, each with a normal prior on its coefficient."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import some
from jaxreserve.model_parts.regression.design import Design, Variable
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio

SLOPE_SD = 0.7  # of a main effect, on the log scale
BEND_SD = 0.3  # of a change of slope
KNOTS = (0.25, 0.5, 0.8, 0.95)  # the quantiles at which a curve may bend, closer together where the money is
INTERCEPT_SD = 10.0  # wide enough to say nothing
COVARIATE_SD = 0.2  # of the effect of a covariate, on the log scale
MOST_COLUMNS = 120  # of covariates, unless the user has chosen them
LEAST_RANGE = 1e-9  # a column that varies by less is constant


class Terms:
    """A design matrix that grows a column at a time, starting with an intercept.

    Columns are centred on the sample, and held within the range that it has shown, so that nothing is extrapolated.

    Attributes:
        names: The columns so far.
    """

    def __init__(self, sample: Bools) -> None:
        """Start a design with an entry for each of ``sample``, which is true of the entries that will be fitted."""
        self.names = ["(intercept)"]
        self._sample = sample
        self._columns = [np.ones(len(sample))]
        self._prior_sds = [INTERCEPT_SD]
        self._prior_means = [0.0]

    def add(self, name: str, values: Floats | Bools, sd: float, mean: float = 0.0) -> None:
        """Add a column whose coefficient has a prior of this ``sd`` and ``mean``, unless it does not vary."""
        sampled = np.asarray(values, float)[self._sample]
        varies = len(sampled) > 0 and sampled.max() > sampled.min() + LEAST_RANGE
        if not varies:
            return
        self.names.append(name)
        self._columns.append(np.clip(values, sampled.min(), sampled.max()) - sampled.mean())
        self._prior_sds.append(sd)
        self._prior_means.append(mean)

    def curve(
        self,
        name: str,
        values: Floats,
        among: Bools | bool = True,
        mean: float = 0.0,
    ) -> None:
        """Add a line that may bend.

        Args:
            name: The name of the column for the slope at the median. Those of the bends begin with it.
            values: What the line runs along.
            among: The entries to which it applies. For the others it is zero.
            mean: The prior's mean for the slope.
        """
        sampled = values[self._sample & among]
        if not len(sampled):
            return
        values = np.clip(values, sampled.min(), sampled.max())
        self.add(name, (values - np.median(sampled)) * among, SLOPE_SD, mean)
        for quantile, knot in zip(KNOTS, np.quantile(sampled, KNOTS), strict=True):
            if quantile >= 0.5:
                side = "above"
                hinge = np.maximum(values - knot, 0)
            else:
                side = "below"
                hinge = np.minimum(values - knot, 0)
            self.add(f"{name}, {side} its {quantile:.0%} point", hinge * among, BEND_SD)

    @property
    def matrix(self) -> Floats:
        """A new array of the columns, as (terms, entries)."""
        return np.array(self._columns)

    @property
    def precision(self) -> Floats:
        """By term, one over the variance of its coefficient's prior."""
        return np.array(self._prior_sds) ** -2.0

    @property
    def prior_mean(self) -> Floats:
        """A new array of the mean of each coefficient's prior."""
        return np.array(self._prior_means)


def _default_covariates(frame: pd.DataFrame, warnings: list[str]) -> list[str]:
    """All the covariates, less those with most levels if they would take too many columns."""
    widths = {}
    for name, column in frame.items():
        variable = Variable.learn(name, column, False)
        widths[name] = len(variable.slots(False, True))
    narrowest_first = sorted(widths, key=widths.__getitem__)
    running_width = np.cumsum([widths[name] for name in narrowest_first])
    kept = int(np.searchsorted(running_width, MOST_COLUMNS, "right"))
    left_out = narrowest_first[kept:]
    if left_out:
        warnings.append(
            f"There are too many covariates and levels to use all, so these are left out: {some(left_out)}. "
            "Choose among them in projection.covariates."
        )
    return [name for name in widths if name not in left_out]


class Covariates(NamedTuple):
    """The claims' fixed characteristics, which every regression of the model includes.

    Attributes:
        names: The columns, without an intercept.
        matrix: Their values, as (columns, distinct combinations).
        combination: By claim, its place among those combinations.
        log_delay: By claim, the log of one plus its reporting delay in days.
    """

    names: tuple[str, ...]
    matrix: Floats
    combination: Ints
    log_delay: Floats

    @classmethod
    def of(cls, book: Portfolio, names: list[str] | None, interactions: list[str], warnings: list[str]) -> "Covariates":
        """Code a book's covariates. Missing values have effects of their own, and rare levels are pooled.

        Args:
            book: The book to be fitted.
            names: The covariates to use. By default, as many as there is room for.
            interactions: Further terms, such as ``"age:sex"``.
            warnings: Where to say what is left out.

        Raises:
            InputError: A name is not one of the book's covariates.
        """
        frame = claim_covariates(book)
        if names is None:
            names = _default_covariates(frame, warnings)
        design = Design.learn(frame, [*names, *interactions], "projection.covariates")
        matrix, combination = design.collapsed(frame, warnings)
        claims = book.tables.claims
        delay = np.maximum((claims["report"] - claims["occurrence"]).to_numpy(), 0)
        return cls(names=design.names[1:], matrix=matrix[1:], combination=combination, log_delay=np.log1p(delay))

    def add_to(self, terms: Terms, claim: Ints | slice) -> None:
        """Add the covariates and the reporting delay to a design whose entries are of these claims."""
        combination = self.combination[claim]
        for name, values in zip(self.names, self.matrix, strict=True):
            # Coverages differ more than the levels of other covariates do.
            sd = SLOPE_SD if name.startswith("coverage=") else COVARIATE_SD
            terms.add(name, values[combination], sd)
        terms.add("log report delay", self.log_delay[claim], COVARIATE_SD)
