"""The paper's descriptive tables, from any book: Tables 2 to 5 and 10, Figure 4, and section 3.3.2's tests."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its slow parts load on first use
from scipy import special

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.models.activation.patterns import pattern_codes, pattern_masks, pattern_names
from jaxreserve.models.activation.periods import NEVER, Periods

DELAYS = ["none", "1 period", "2 periods", "3 or more"]
QUANTILES = (0.5, 0.75, 0.95, 0.99)  # of the amounts under each coverage
HIGHEST_ORDER = 4  # of the interactions between coverages that are tested
MANY_COVERAGES = 8  # beyond which only pairs are tested, since the table of patterns doubles with each
FITTING_PASSES = 200  # of iterative proportional fitting, at most
FITTING_TOLERANCE = 1e-6  # claims; a pass that moves no cell by so much is the last


def _coverages(periods: Periods) -> pd.DataFrame:
    """Tabulate how often each coverage is active and what it has paid, as in Tables 2 and 3."""
    files = periods.files
    ever_active = periods.activated < NEVER
    rows = []
    for name, active, paid in zip(files.coverages, ever_active, files.paid * files.money, strict=True):
        amounts = pd.Series(paid[paid > 0])
        shares = {"share_of_claims": active.mean(), "share_of_cost": paid.sum() / files.money / files.paid.sum()}
        moments = {"mean": amounts.mean(), "sd": amounts.std()}
        quantiles = {f"q{round(100 * level)}": amounts.quantile(level) for level in QUANTILES}
        rows.append({"coverage": name, **shares, **moments, **quantiles, "largest": amounts.max()})
    return pd.DataFrame(rows)


def _delays(periods: Periods, start: Ints | int, end: Ints) -> pd.DataFrame:
    """Tabulate each coverage's shares of the delays between two events, where the second has happened."""
    shares = []
    for delay, ended in zip(end - start, end, strict=True):
        band = np.clip(delay[ended < NEVER], 0, len(DELAYS) - 1)
        counts = np.bincount(band, minlength=len(DELAYS))
        shares.append(counts / max(counts.sum(), 1))
    table = pd.DataFrame(shares, periods.files.coverages, DELAYS)
    return table.rename_axis("coverage").reset_index()


def _share_paying(pays: Bools, among: Bools) -> Floats:
    """Find the share of the flagged claims that pay, by coverage."""
    return (pays & among).sum(axis=1) / np.maximum(among.sum(axis=1), 1)


def _payment_chances(periods: Periods, stabilisation: int) -> pd.DataFrame:
    """Tabulate how often active coverages pay: if the claim is open, and of all that are old enough, as in Table 5."""
    tables = []
    for period in range(1, stabilisation + 1):
        active = periods.active(period)
        pays = periods.paid(period, onwards=period == stabilisation) > 0
        columns = {
            "coverage": periods.files.coverages,
            "period": period,
            "if_open": _share_paying(pays, active & periods.seen(period)),
            "of_all": _share_paying(pays, active & periods.old_enough_for(period)),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _first_patterns(periods: Periods) -> pd.DataFrame:
    """Count the claims with each pattern in their first period, commonest first, as in Table 10."""
    coverages = periods.files.coverages
    codes, counts = np.unique(pattern_codes(periods.active(1)), return_counts=True)
    names = pattern_names(coverages, pattern_masks(codes, len(coverages)))
    table = pd.DataFrame({"pattern": names, "claims": counts, "share": counts / counts.sum()})
    return table.sort_values("claims", ascending=False, kind="stable", ignore_index=True)


def _open_claims(periods: Periods, stabilisation: int) -> pd.DataFrame:
    """Count the open claims of each kind in section 2.3."""
    files = periods.files
    unpaid = files.paid.sum(axis=0) == 0
    young = periods.lasted < stabilisation
    kinds = {
        "reported but not paid": unpaid,
        "paid, and before j*": ~unpaid & young,
        "paid, and from j* on": ~unpaid & ~young,
    }
    counts = [np.sum(is_of_kind & files.is_open) for is_of_kind in kinds.values()]
    return pd.DataFrame({"kind": list(kinds), "claims": counts})


class _Test(NamedTuple):
    """A row of the table of tests."""

    test: str
    statistic: float
    degrees_of_freedom: int


def _deviance(counts: Floats, order: int, possible: Floats) -> float:
    """Fit the log-linear model with interactions up to this order by iterative proportional fitting, and score it."""
    axes = set(range(counts.ndim))
    summed_axes = [tuple(axes - set(kept)) for kept in itertools.combinations(axes, order)]
    expected = possible.copy()
    for _ in range(FITTING_PASSES):
        before = expected.copy()
        for summed in summed_axes:
            expected_margin = np.maximum(expected.sum(summed, keepdims=True), 1e-300)
            expected *= counts.sum(summed, keepdims=True) / expected_margin
        if np.abs(expected - before).max() < FITTING_TOLERANCE:
            break
    return float(2 * special.rel_entr(counts, expected).sum())


def _pair_tests(coverages: tuple[str, ...], counts: Floats) -> list[_Test]:
    """Test each pair of coverages by chi-squared, unless one of them is always or never active."""
    axes = range(len(coverages))
    tests = []
    for first, second in itertools.combinations(axes, 2):
        table = counts.sum(tuple(set(axes) - {first, second}))
        if table.sum(axis=0).all() and table.sum(axis=1).all():
            statistic = scipy.stats.chi2_contingency(table, correction=False).statistic
            tests.append(_Test(f"chi-squared: {coverages[first]} and {coverages[second]}", statistic, 1))
    return tests


def _interaction_tests(counts: Floats) -> list[_Test]:
    """Test each order of interaction against the one below, by the likelihood ratio."""
    size = counts.ndim
    empty_is_possible = counts.flat[0] > 0
    possible = np.ones(counts.shape)
    possible.flat[0] = empty_is_possible
    highest = min(size, HIGHEST_ORDER if size <= MANY_COVERAGES else 2)
    deviances = [_deviance(counts, order, possible) for order in range(1, highest + 1)]
    tests = []
    for order, (simpler, fuller) in enumerate(itertools.pairwise(deviances), 2):
        degrees = int(special.comb(size, order))
        if order == size and not empty_is_possible:
            degrees -= 1
        if degrees:
            tests.append(_Test(f"likelihood ratio: {order}-way interactions", max(simpler - fuller, 0.0), degrees))
    return tests


def independence_tests(coverages: tuple[str, ...], active: Bools) -> pd.DataFrame:
    """Test whether coverages are activated independently, as in section 3.3.2.

    Args:
        coverages: Their names.
        active: (coverages, claims) Whether each is active.

    Returns:
        A chi-squared test of each pair, and a likelihood-ratio test of each order of interaction against the one
        below. If no claim has the empty pattern, the second kind takes it to be impossible.
    """
    size = len(coverages)
    cell = pattern_codes(active[::-1])  # the first coverage is the table's first axis, and so the highest bit
    counts = np.bincount(cell, minlength=2**size).reshape((2,) * size).astype(float)
    tests = _pair_tests(coverages, counts) + _interaction_tests(counts)
    table = pd.DataFrame(tests, columns=list(_Test._fields))
    p_value = scipy.stats.chi2.sf(table["statistic"].astype(float), table["degrees_of_freedom"].astype(int))
    return table.assign(p_value=p_value)


def describe(periods: Periods, stabilisation: int) -> dict[str, pd.DataFrame]:
    """Make the descriptive tables of a book.

    Args:
        periods: The book by development period.
        stabilisation: j*.

    Returns:
        The tables that have any rows, by name. Amounts are those paid to date, in the book's money.
    """
    tables = {
        "periods": pd.DataFrame({"period": [periods.name], "stabilisation": stabilisation}),
        "open-claims": _open_claims(periods, stabilisation),
        "coverages": _coverages(periods),
        "patterns": _first_patterns(periods),
    }
    tables["activation-delays"] = _delays(periods, 1, periods.activated)
    tables["payment-delays"] = _delays(periods, periods.activated, periods.first_payment)
    tables["payment-chances"] = _payment_chances(periods, stabilisation)
    tables["independence-tests"] = independence_tests(periods.files.coverages, periods.active(1))
    return {name: table for name, table in tables.items() if len(table)}
