"""A table of the posterior, with a row for each scalar."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from samplers.diagnostics import diagnose, standard_errors
from samplers.names import scalars

_LEVELS = (0.05, 0.5, 0.95)
_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}
_OTHER_FORMAT = ".4g"


class SummaryRow(NamedTuple):
    """The posterior of one scalar, over all chains. The last three figures are NaN for a constant.

    Attributes:
        name: Its path in the draws, such as ``regression.beta[2]``.
        mean: The mean of its draws.
        sd: Their standard deviation.
        q5: Their 5% quantile.
        median: Their median.
        q95: Their 95% quantile.
        mcse: The Monte Carlo standard error of the mean.
        ess_bulk: The bulk effective sample size.
        ess_tail: The smaller effective sample size of the two outer quantiles.
        rhat: Rank-normalised split R-hat.
    """

    name: str
    mean: float
    sd: float
    q5: float
    median: float
    q95: float
    mcse: float
    ess_bulk: float
    ess_tail: float
    rhat: float

    def __getitem__(self, key):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN204
        """Give a figure by its column's name, or by its place."""
        if not isinstance(key, str):
            return tuple.__getitem__(self, key)
        return self._asdict()[key]


class Summary(tuple[SummaryRow, ...]):
    """Rows that print as a table. ``pandas.DataFrame(summary)`` has the same columns.

    ``summary["slope"]`` is the row of that name, as ``summary[0]`` is the first. Where no row has the name,
    ``summary["mean"]`` is a column, as an array.
    """

    __slots__ = ()

    def __getitem__(self, key):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN204
        """Give a row by its name or its place, or a column by its name."""
        if not isinstance(key, str):
            return super().__getitem__(key)
        for row in self:
            if row.name == key:
                return row
        if key in SummaryRow._fields:
            return np.array([row[key] for row in self])
        raise KeyError(f"{key!r} is neither a column {SummaryRow._fields} nor a row {[row.name for row in self]}")

    def __contains__(self, key: object) -> bool:
        return any(key in (row.name, row) for row in self)

    def __repr__(self) -> str:
        names = ["", *(row.name for row in self)]
        columns = [[name.ljust(max(map(len, names))) for name in names]]
        for heading in SummaryRow._fields[1:]:
            cells = [heading, *(format(row[heading], _FORMATS.get(heading, _OTHER_FORMAT)) for row in self)]
            width = max(map(len, cells))
            columns.append([cell.rjust(width) for cell in cells])
        return "\n".join("  ".join(line) for line in zip(*columns, strict=True))


def summarise(draws: PyTree) -> Summary:
    """Make the table for a pytree of arrays that are each shaped (chains, draws, ...).

    Args:
        draws: The draws. A walker among them stands for its parameters.

    Returns:
        A row for each scalar, whose moments and quantiles pool all chains.

    Raises:
        ValueError: If there is no array, or the arrays do not share their first two axes.
    """
    names, values = scalars(draws)
    diagnostics = diagnose(values)
    pooled = np.concatenate(list(values))
    with np.errstate(invalid="ignore"):  # a draw may be infinite
        moments = (pooled.mean(axis=0), pooled.std(axis=0, ddof=min(1, len(pooled) - 1)))
        quantiles = np.quantile(pooled, _LEVELS, axis=0)
    mixing = (standard_errors(values), diagnostics.ess, diagnostics.tail_ess, diagnostics.rhat)
    figures = np.column_stack([*moments, *quantiles, *mixing])
    return Summary(SummaryRow(name, *row) for name, row in zip(names, figures.tolist(), strict=True))
