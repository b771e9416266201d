"""Runs a back-test: fits each model at each date, and scores it on what was paid in that date's window."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.model import Model, fitted
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Inflation
from jaxreserve.portfolio.windows import Window, windows
from jaxreserve.reserve.context import versions
from jaxreserve.reserve.reducers import ROUNDING_DAYS
from jaxreserve.results.reserve import Reserve
from jaxreserve.seeds import Seeds, Stream
from jaxreserve.studies.backtest import Backtest
from jaxreserve.studies.record import CASE
from jaxreserve.studies.scores import SCORES, crps, pit, score, score_claims
from jaxreserve.studies.statuses import draws_by_status, paid_by_status

_CLAIM_SCORES = ["claim_mae", "claim_rmse", "claim_crps", "claim_inside"]
_COLUMNS = [*CASE, "until", *SCORES, *_CLAIM_SCORES, "converged", "seconds", "error", "warnings"]


def require_finite(reserve: Reserve) -> None:
    """Refuse to score or tabulate a reserve with an infinite or undefined draw.

    Raises:
        InputError: It has one.
    """
    if not np.isfinite(reserve.cube).all():
        raise InputError("Some of its draws are not finite.")


def failure_reason(error: Exception) -> str:
    """Word an error for a table's row. One that was not written for users is given with its type."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _score_split(by: str, draws: pd.DataFrame, actual: pd.Series) -> pd.DataFrame:
    """Score draws that have a column for each label, against what was paid under each label."""
    # A coverage that the model had never seen is predicted to pay nothing.
    unseen = actual.index.difference(draws.columns)
    draws = draws.reindex(columns=[*draws.columns, *unseen], fill_value=0.0)
    actual = actual.reindex(draws.columns, fill_value=0.0)
    labels = pd.DataFrame({"by": by, "label": list(draws.columns)})
    return pd.concat([labels, score(draws.to_numpy(), actual.to_numpy())], axis=1)


def _score_years(window: Window, predicted: Reserve, paid: pd.DataFrame) -> pd.DataFrame:
    """Score each calendar year of payment. A real payment takes the year of the reserve's period that it falls in."""
    calendar = window.before.calendar
    by_period = predicted.draws("period")
    ends = np.array([calendar.days(label) for label in by_period.columns])
    n_periods = np.searchsorted(ends, window.last_day - ROUNDING_DAYS) + 1  # those that the window reaches
    ends_within = np.minimum(ends, window.last_day)[:n_periods]
    year_of_period = calendar.year(ends_within).astype(str)
    by_year = by_period.iloc[:, :n_periods].T.groupby(year_of_period, sort=False).sum().T

    period_paid = np.searchsorted(ends, paid["time"] - ROUNDING_DAYS)
    year_paid = year_of_period[np.minimum(period_paid, len(year_of_period) - 1)]
    return _score_split("period", by_year, paid["amount"].groupby(year_paid).sum())


def _score_statuses(draws: pd.DataFrame, actual: pd.Series) -> pd.DataFrame:
    """Score open, closed and unreported claims. Where the model leaves out the last, their row has only its actual."""
    scored = _score_split("status", draws, actual[draws.columns])
    left_out = actual.drop(draws.columns)
    if left_out.empty:
        return scored
    unscored = pd.DataFrame({"by": "status", "label": left_out.index, "actual": left_out.to_numpy()})
    return pd.concat([scored.astype({"inside": "boolean"}), unscored])


def _score_details(window: Window, predicted: Reserve, paid: pd.DataFrame) -> pd.DataFrame:
    """Score each origin and year of payment, and each coverage and status if the model tells them apart."""
    by_origin = paid["amount"].groupby(paid["origin"]).sum()
    splits = [_score_split("origin", predicted.draws("origin"), by_origin), _score_years(window, predicted, paid)]
    if predicted.coverages:
        by_coverage = paid["amount"].groupby(paid["coverage"].astype("str")).sum()
        splits.append(_score_split("coverage", predicted.draws("coverage"), by_coverage))
    by_status = draws_by_status(predicted)
    if by_status is not None:
        splits.append(_score_statuses(by_status, paid_by_status(window.before, paid)))
    return pd.concat(splits, ignore_index=True)


def _score_open_claims(predicted: Reserve, paid: pd.DataFrame, seed: int) -> pd.DataFrame | None:
    """Score each open claim, or return None if the model predicts none."""
    if predicted.claims is None or predicted.claim_draws is None or predicted.claims.empty:
        return None
    claims = predicted.claims[["claim_id", "mean", "q05", "q95"]]
    draws = predicted.claim_draws.astype(float)
    paid_by_claim = paid.groupby("claim_id")["amount"].sum()
    actual = paid_by_claim.reindex(claims["claim_id"], fill_value=0.0).to_numpy()
    # Many claims pay exactly nothing, so only ranks broken at random can be uniform.
    among_ties = Seeds(seed).generator(Stream.TIES).random(len(actual))
    return claims.assign(actual=actual, pit=pit(draws, actual, among_ties), crps=crps(draws, actual))


def _score_total(predicted: Reserve, actual: float) -> dict[str, object]:
    """Score the window's total, and say how the fit went."""
    draws = predicted.draws()[["total"]].to_numpy()
    (row,) = score(draws, np.array([actual])).to_dict("records")
    row["converged"] = predicted.diagnostics["converged"]
    row["warnings"] = predicted.warnings
    row["seconds"] = dict(predicted.provenance.seconds)
    return row


def _predict(model: Model, book: Portfolio, last_day: float, seed: int, draws: int, progress: bool) -> Reserve:
    """Fit a model, and return its reserve of the payments up to a day, with the whole reserve's provenance."""
    fit = fitted(model, book.copy(), seed, progress)  # no model can change the book that the next one sees
    reserve = fit.simulate(draws, until=book.calendar.show(last_day), progress=progress)
    assert reserve.window is not None
    require_finite(reserve.window)
    return replace(reserve.window, provenance=reserve.provenance)


def _joined(tables: list[pd.DataFrame], empty: pd.DataFrame) -> pd.DataFrame:
    """Stack the cases' tables, with the columns that name the case first."""
    table = pd.concat(tables or [empty], ignore_index=True)
    return table[[*CASE, *table.columns.drop(CASE)]]


def _input_record(book: Portfolio, seed: int, draws: int, inflation: Inflation | None) -> dict[str, object]:
    """Say what a back-test was given."""
    source = book.source
    record: dict[str, object] = {"input": source.name, "seed": seed, "draws": draws}
    record["data"] = json.dumps(source.settings)
    for name, digest in source.hashes.items():
        record[f"SHA-256 of {name}"] = digest
    if inflation:
        record["inflation"] = inflation
    return record


def run_backtest(
    book: Portfolio,
    models: Mapping[str, Model],
    dates: Sequence[Moment],
    until: Moment | None,
    seed: int,
    draws: int,
    announce: Callable[[str], None] | None = None,
    inflation: Inflation | None = None,
) -> Backtest:
    """Fit and score every model at every date.

    Args:
        book: The whole book, in nominal money.
        models: The models, by label.
        dates: The valuation dates.
        until: The latest that a window may end. By default it is the book's last date.
        seed: The seed of every fit.
        draws: The number of simulated futures in each case.
        announce: Called with the name of each case as it starts. With it, progress bars are shown too.
        inflation: What to restate the book by at each date, before it is fitted.

    Returns:
        The scores. A case that fails has a row with the reason.

    Raises:
        InputError: The dates give no window to score.
    """
    provenance = _input_record(book, seed, draws, inflation)
    rows = []
    details = []
    claims = []
    for window in windows(book, dates, until):
        paid = window.paid()
        actual = float(paid["amount"].sum())
        end = book.calendar.show(window.after.observed_until)
        view = window.before if inflation is None else window.before._restated(inflation)
        for label, model in models.items():
            case = {"model": label, "valuation_date": view.valuation_date}
            row: dict[str, object] = {**case, "until": end, "actual": actual, "warnings": []}
            rows.append(row)
            if announce:
                announce(f"{label} at {view.valuation_date}")
            try:
                predicted = _predict(model, view, window.last_day, seed, draws, progress=bool(announce))
            except Exception as error:  # whatever it was, the other models go on
                row["error"] = failure_reason(error)
                continue

            provenance[f"settings of {label}"] = json.dumps(predicted.provenance.settings)
            row.update(_score_total(predicted, actual))
            details.append(_score_details(window, predicted, paid).assign(**case))
            open_claims = _score_open_claims(predicted, paid, seed)
            if open_claims is not None:
                row.update(score_claims(open_claims))
                claims.append(open_claims.assign(**case))

    for name, version in versions().items():
        provenance[f"version of {name}"] = version
    no_details = pd.DataFrame(columns=[*CASE, "by", "label"])
    no_claims = pd.DataFrame({name: [] for name in (*CASE, "claim_id", "mean", "actual", "pit")})
    return Backtest(
        scores=pd.DataFrame(rows, columns=_COLUMNS),
        details=_joined(details, no_details),
        claims=_joined(claims, no_claims),
        _provenance=provenance,
    )
