"""Tables of a fit: its coefficients, and probability integral transforms to check it by (section 4.2)."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.regression.selection import is_used
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.prediction import Prediction
from jaxreserve.models.copula import stages
from jaxreserve.models.copula.likelihood import Sample
from jaxreserve.models.copula.outlook import CopulaOutlook
from jaxreserve.models.copula.settings import TIME
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions.families import FAMILIES, SHAPES, natural
from samplers.programs import call

PLOTTED_POINTS = 200  # of each margin's transforms, which a fit's table keeps
LONGEST = 0.9  # the quantile of closed claims' lives from which they count as long
MISFIT = 0.15  # the least mean normal score of long claims, either way, that earns a warning
MISFIT_ERRORS = 3  # standard errors that it must also pass
_TIE = 1e-6  # money or days; a draw that is so near the outcome equals it
_EDGE = 1e-12  # keeps transforms from 0 and 1, whose normal scores are infinite


def _add_gb2_with_shape_effects(
    table: Coefficients, name: str, design: Design, best: Floats, draws: Floats, log_unit: float
) -> None:
    """Add a GB2 whose covariates are in the log of its first shape, as in Table 8."""
    margins = np.vstack([best, draws])  # the estimate is the first row throughout
    shapes, shift = natural("gb2", margins[:, -SHAPES:].T)
    log_a = np.column_stack([np.log(shapes["a"]), margins[:, 1:-SHAPES]])
    others = np.column_stack([margins[:, 0] + shift + log_unit, shapes["p"], shapes["q"]])
    table.regression("log gb2 a", name, design, log_a[1:], estimate=log_a[0])
    table.add("log amount", name, ["(intercept)", "gb2 p", "gb2 q"], others[1:], others[0])


def _add_margins(table: Coefficients, outlook: CopulaOutlook, design: Design) -> None:
    """Add each margin's coefficients and shapes, in the book's money or in days."""
    form = outlook.fitted.form
    files = outlook.claims.files
    best_parameters, _ = outlook.fitted.best
    drawn_parameters, _ = outlook.fitted.draws
    time_part = "log days" if form.baseline is None else "log cumulative hazard"
    for coordinate, name in enumerate((*files.coverages, TIME)):
        used = is_used(np.asarray(form.prior.sd[coordinate]))
        best = np.asarray(best_parameters.margins[coordinate]) * used
        draws = np.asarray(drawn_parameters.margins[:, coordinate]) * used
        bends = slice(len(design.names), -SHAPES)
        best_bends = best[bends]
        drawn_bends = draws[:, bends]
        best = np.delete(best, bends)
        draws = np.delete(draws, bends, axis=1)
        is_time = coordinate == len(files.coverages)
        log_unit = 0.0 if is_time else np.log(files.money)
        if form.in_shape is not None and form.in_shape[coordinate]:
            _add_gb2_with_shape_effects(table, name, design, best, draws, log_unit)
        else:
            part = time_part if is_time else "log amount"
            mode = None if outlook.settings.method == "bayes" else best
            severity.describe(table, part, name, design, FAMILIES[form.families[coordinate]], draws, mode, log_unit)
        if form.spline is not None and not is_time:
            form.spline.describe(table, "log amount", name, drawn_bends, best_bends)


def _add_hurdles(table: Coefficients, outlook: CopulaOutlook, design: Design) -> None:
    """Add the log odds of paying, for each coverage that is not sure to."""
    part = "log odds of paying"
    hurdle = outlook.fitted.hurdle
    _, best_paying = outlook.fitted.best
    _, drawn_paying = outlook.fitted.draws
    _, per_log_day, _, _ = np.asarray(hurdle.clock)
    for coverage, name in enumerate(outlook.claims.files.coverages):
        if hurdle.sure[coverage]:
            continue
        used = is_used(np.asarray(hurdle.prior.sd[coverage]))
        best = np.asarray(best_paying[coverage]) * used
        draws = np.asarray(drawn_paying[:, coverage]) * used
        table.regression(part, name, design, draws[:, :-1], estimate=best[:-1])
        if per_log_day:
            table.add(part, name, ["log days"], per_log_day * draws[:, -1:], per_log_day * best[-1:])


def _add_correlations(table: Coefficients, outlook: CopulaOutlook) -> None:
    """Add the copula's correlation of each pair of coordinates."""
    names = (*outlook.claims.files.coverages, TIME)
    best_parameters, _ = outlook.fitted.best
    drawn_parameters, _ = outlook.fitted.draws
    best = np.asarray(best_parameters.correlation)
    draws = np.asarray(drawn_parameters.correlation)
    for first, second in itertools.combinations(range(len(names)), 2):
        table.add(
            "correlation", names[first], [names[second]], draws[:, first, second, None], best[first, second, None]
        )


def coefficients(outlook: CopulaOutlook, design: Design) -> Coefficients:
    """Name every parameter of a fit.

    Args:
        outlook: The fit and its book.
        design: What the columns of the design matrix stand for.

    Returns:
        The margins, hurdles and correlations, each with its estimate and draws.
    """
    settings = outlook.settings
    table = Coefficients(settings.chains if settings.method == "bayes" else 1)
    _add_margins(table, outlook, design)
    _add_hurdles(table, outlook, design)
    _add_correlations(table, outlook)
    return table


def _transforms(claim_id: np.ndarray, margin: str, pit: Floats) -> pd.DataFrame:
    """Tabulate one margin's transforms, with their normal scores."""
    pit = np.clip(pit, _EDGE, 1 - _EDGE)
    return pd.DataFrame({"claim_id": claim_id, "margin": margin, "pit": pit, "normal_score": special.ndtri(pit)})


def closed_transforms(outlook: CopulaOutlook) -> pd.DataFrame:
    """Transform the closed claims: each time given that it has ended by now, and each amount given the time.

    Args:
        outlook: The fit and its book.

    Returns:
        A row for each time and each positive amount, with ``claim_id``, ``margin``, ``pit`` and ``normal_score``.
    """
    claims = outlook.claims
    files = claims.files
    best, _ = outlook.fitted.best
    closed = ~files.is_open
    ids = files.book.tables.claims["claim_id"].to_numpy()[closed]
    unpadded = slice(len(ids))

    # The longest life that each claim could have shown takes the place of a censored row's bound, to get its score.
    longest_lives = np.maximum(files.book.observed_until - files.start, 0) + 1
    limits = np.array(claims.closed.log_value)
    limits[-1, unpadded] = np.log(longest_lives)[closed]
    form = outlook.fitted.form
    sample = Sample(
        form, claims.x, form.prepared(claims.closed), form.prepared(claims.closed._replace(log_value=limits))
    )
    *coverage_scores, time_scores = [
        call(stages.scores, margin, sample.only([coordinate])) for coordinate, margin in enumerate(best.margins)
    ]
    time = time_scores.exact[unpadded]
    limit = time_scores.censored[unpadded]
    tables = [_transforms(ids, TIME, np.exp(special.log_ndtr(time) - special.log_ndtr(limit)))]

    for coverage, correlation in enumerate(np.tanh(best.with_time)):
        score = coverage_scores[coverage].exact[unpadded]
        given_time = (score - correlation * time) / np.sqrt(1 - correlation**2)
        paid = files.paid[coverage, closed] > 0
        tables.append(_transforms(ids[paid], files.coverages[coverage], special.ndtr(given_time[paid])))
    return pd.concat(tables, ignore_index=True)


def misfit_of_long_claims(files: Files, transforms: pd.DataFrame) -> list[str]:
    """Warn of each coverage under which the longest closed claims cost more or less than the copula expects.

    A Gaussian copula has one strength for short claims and long ones, and open claims are the long ones.

    Args:
        files: The book.
        transforms: What ``closed_transforms`` gives.

    Returns:
        The warnings, if any.
    """
    closed = ~files.is_open
    is_long = closed & (files.life >= np.quantile(files.life[closed], LONGEST))
    long_ids = files.book.tables.claims["claim_id"][is_long]
    long_amounts = transforms[transforms["claim_id"].isin(long_ids) & (transforms["margin"] != TIME)]
    by_coverage = long_amounts.groupby("margin")["normal_score"].agg(["mean", "size"])
    warnings = []
    for name, (mean, count) in by_coverage.iterrows():
        if abs(mean) > max(MISFIT, MISFIT_ERRORS / np.sqrt(count)):
            warnings.append(
                f"The tenth of closed claims that ran longest cost {'more' if mean > 0 else 'less'} under {name} "
                f"than the copula expects (mean normal score {mean:.2f}). "
                f"Its reserve is probably too {'low' if mean > 0 else 'high'}."
            )
    return warnings


def _randomised_rank(draws: Floats, outcome: Floats, among: Bools, rng: np.random.Generator) -> Floats:
    """Place each claim's outcome among its flagged draws, between 0 and 1, breaking ties at random."""
    below = (among & (draws < outcome - _TIE)).sum(axis=0)
    equal = (among & (np.abs(draws - outcome) <= _TIE)).sum(axis=0)
    return (below + rng.random(len(outcome)) * (equal + 1)) / (among.sum(axis=0) + 1)


def later_transforms(files: Files, later: Files, prediction: Prediction, seeds: Seeds) -> pd.DataFrame:
    """Transform the open claims that have since closed, among the draws in which they close by then.

    Args:
        files: The book that was predicted.
        later: A later view of it, in the same units.
        prediction: Of the first book's open claims.
        seeds: For breaking ties at random.

    Returns:
        The columns of ``closed_transforms``. An amount is left out if neither it nor any of its draws is positive.

    Raises:
        InputError: None of the open claims has closed.
    """
    open_ids = files.book.tables.claims["claim_id"][files.is_open]
    place = pd.Index(later.book.tables.claims["claim_id"]).get_indexer(open_ids)
    has_closed = (place >= 0) & ~later.is_open[place]
    if not has_closed.any():
        raise InputError("None of the open claims has closed in that book. Give a later view of the same claims.")
    ids = open_ids.to_numpy()[has_closed]
    place = place[has_closed]

    valuation = files.book.valuation
    paid_before = files.paid[:, files.is_open][:, has_closed]
    amounts = np.maximum(later.paid[:, place] - paid_before, 0) * files.money
    days = later.start[place] + later.life[place] - 0.5 - valuation
    *drawn_amounts, _total, drawn_days = prediction._kept[:, :, has_closed].swapaxes(0, 1)
    closes_in_time = drawn_days <= later.book.observed_until - valuation + 0.5

    rng = seeds.generator(Stream.TIES)
    margins = zip((*files.coverages, TIME), (*drawn_amounts, drawn_days), (*amounts, days), strict=True)
    tables = []
    for name, draws, outcome in margins:
        pit = _randomised_rank(draws, outcome, closes_in_time, rng)
        shown = closes_in_time.any(axis=0) & ((draws > 0).any(axis=0) | (outcome > 0))
        tables.append(_transforms(ids[shown], name, pit[shown]))
    return pd.concat(tables, ignore_index=True)


def condensed(transforms: pd.DataFrame) -> pd.DataFrame:
    """Keep evenly spaced order statistics of each margin's transforms, which is all that the plots need."""
    parts = []
    for _, of_margin in transforms.groupby("margin", sort=False):
        count = min(len(of_margin), PLOTTED_POINTS)
        ranks = (np.arange(count) + 0.5) * len(of_margin) / count
        parts.append(of_margin.sort_values("pit").iloc[ranks.astype(int)])
    return pd.concat(parts, ignore_index=True).drop(columns="claim_id")
