"""The paper's descriptive tables, from any book: Tables 2 to 5 and 10, Figure 4, and section 3.3.2's tests."""

import itertools

import numpy as np
import pandas as pd
import scipy  # its slow parts load on first use
from numpy.typing import NDArray
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.models.activation.periods import NEVER, Periods

DELAYS = ["none", "1 period", "2 periods", "3 or more"]
HIGHEST_ORDER = 4


def pattern_names(coverages: tuple[str, ...], masks: NDArray[np.bool_]) -> list[str]:
    return [" + ".join(itertools.compress(coverages, mask)) or "none" for mask in masks.T]


def _coverages(periods: Periods) -> pd.DataFrame:
    files, rows = periods.files, []
    for name, active, paid in zip(files.coverages, periods.activated < NEVER, files.paid * files.money, strict=True):
        amounts = pd.Series(paid[paid > 0])
        row = {
            "coverage": name,
            "share_of_claims": active.mean(),
            "share_of_cost": paid.sum() / files.money / files.paid.sum(),
        }
        quantiles = {f"q{round(100 * level)}": amounts.quantile(level) for level in (0.5, 0.75, 0.95, 0.99)}
        rows.append(row | {"mean": amounts.mean(), "sd": amounts.std()} | quantiles | {"largest": amounts.max()})
    return pd.DataFrame(rows)


def _delays(periods: Periods, start: NDArray[np.intp] | int, end: NDArray[np.intp]) -> pd.DataFrame:
    counts = [
        np.bincount(np.clip(own[ended < NEVER], 0, 3), minlength=4) for own, ended in zip(end - start, end, strict=True)
    ]
    shares = pd.DataFrame([own / max(own.sum(), 1) for own in counts], periods.files.coverages, DELAYS)
    return shares.rename_axis("coverage").reset_index()


def _payment_chances(periods: Periods, last: int) -> pd.DataFrame:
    """Among active coverages: of claims open at the period's start, and of all that are old enough, as in Table 5."""
    rows = []
    for period in range(1, last + 1):
        active, pays = periods.active(period), periods.paid(period, period == last) > 0
        sets = {"if_open": periods.seen(period), "of_all": periods.now + 1 - periods.reported >= period}
        shares = {
            name: (pays & active & own).sum(axis=1) / np.maximum((active & own).sum(axis=1), 1)
            for name, own in sets.items()
        }
        rows.append(pd.DataFrame({"coverage": periods.files.coverages, "period": period} | shares))
    return pd.concat(rows, ignore_index=True)


def _deviance(counts: Floats, order: int, possible: Floats) -> float:
    """Of the log-linear model with interactions up to this order, by iterative proportional fitting."""
    fitted, axes = possible.copy(), set(range(counts.ndim))
    margins = [tuple(axes - set(kept)) for kept in itertools.combinations(axes, order)]
    for _ in range(200):
        before = fitted.copy()
        for summed in margins:
            fitted *= counts.sum(summed, keepdims=True) / np.maximum(fitted.sum(summed, keepdims=True), 1e-300)
        if np.abs(fitted - before).max() < 1e-6:
            break
    return float(2 * special.rel_entr(counts, fitted).sum())


def independence_tests(coverages: tuple[str, ...], active: NDArray[np.bool_]) -> pd.DataFrame:
    """Chi-squared tests of each pair, and likelihood-ratio tests of each order of interaction against the one below.

    If no claim has the empty pattern, the second kind takes it to be impossible.
    """
    size, rows = len(coverages), []
    counts = np.bincount((1 << np.arange(size)[::-1]) @ active, minlength=2**size).reshape((2,) * size).astype(float)
    for pair in itertools.combinations(range(size), 2):
        table = counts.sum(tuple(set(range(size)) - set(pair)))
        if table.sum(axis=0).all() and table.sum(axis=1).all():
            statistic = scipy.stats.chi2_contingency(table, correction=False).statistic
            rows.append((f"chi-squared: {coverages[pair[0]]} and {coverages[pair[1]]}", statistic, 1))
    possible = np.ones(counts.shape)
    possible.flat[0] = counts.flat[0] > 0
    deviances = [
        _deviance(counts, order, possible) for order in range(1, min(size, HIGHEST_ORDER if size <= 8 else 2) + 1)
    ]
    for order, (simple, full) in enumerate(itertools.pairwise(deviances), 2):
        if degrees := int(special.comb(size, order)) - (order == size and not possible.flat[0]):
            rows.append((f"likelihood ratio: {order}-way interactions", max(simple - full, 0.0), degrees))
    table = pd.DataFrame(rows, columns=["test", "statistic", "degrees_of_freedom"])
    return table.assign(
        p_value=scipy.stats.chi2.sf(table["statistic"].astype(float), table["degrees_of_freedom"].astype(int))
    )


def describe(periods: Periods, last: int) -> dict[str, pd.DataFrame]:
    """Amounts are those paid to date."""
    files, first, bits = periods.files, periods.active(1), 1 << np.arange(len(periods.activated))
    codes, counts = np.unique(bits @ first, return_counts=True)
    patterns = pd.DataFrame({"pattern": pattern_names(files.coverages, (codes & bits[:, None]) > 0), "claims": counts})
    unpaid, young = files.paid.sum(axis=0) == 0, periods.lasted < last
    kinds = {
        "reported but not paid": unpaid,
        "paid, and before j*": ~unpaid & young,
        "paid, and from j* on": ~unpaid & ~young,
    }
    tables = {
        "periods": pd.DataFrame({"period": [periods.name], "stabilisation": last}),
        "open-claims": pd.DataFrame(
            {"kind": list(kinds), "claims": [np.sum(own & files.is_open) for own in kinds.values()]}
        ),
        "coverages": _coverages(periods),
        "patterns": patterns.assign(share=counts / counts.sum()).sort_values(
            "claims", ascending=False, kind="stable", ignore_index=True
        ),
        "activation-delays": _delays(periods, 1, periods.activated),
        "payment-delays": _delays(periods, periods.activated, periods.first_payment),
        "payment-chances": _payment_chances(periods, last),
        "independence-tests": independence_tests(files.coverages, first),
    }
    return {name: table for name, table in tables.items() if len(table)}
