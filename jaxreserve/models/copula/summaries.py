"""Tables of a fit: its coefficients, and probability integral transforms to check it by (section 4.2)."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.errors import InputError
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.prediction import Prediction
from jaxreserve.models.copula import stages
from jaxreserve.models.copula.likelihood import Sample
from jaxreserve.models.copula.outlook import CopulaOutlook
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions.families import FAMILIES, SHAPES, natural
from samplers.programs import call

TIME = "settlement time"
PLOTTED_POINTS, MISFIT = 200, 0.15


def coefficients(outlook: CopulaOutlook, design: Design) -> Coefficients:
    fitted, files, settings, size = outlook.fitted, outlook.claims.files, outlook.settings, len(design.names)
    (draws, paying), (best, best_paying), names = fitted.draws, fitted.best, (*files.coverages, TIME)
    table = Coefficients(settings.chains if settings.method == "bayes" else 1)
    for k, name in enumerate(names):
        family, is_time = FAMILIES[fitted.form.families[k]], k == len(files.coverages)
        log_unit, mode = (
            0.0 if is_time else np.log(files.money),
            None if settings.method == "bayes" else best.margins[k],
        )
        if fitted.form.in_shape is None or not fitted.form.in_shape[k]:
            severity.describe(
                table,
                "log days" if is_time else "log amount",
                name,
                design,
                family,
                draws.margins[:, k],
                mode,
                log_unit,
            )
            continue
        own = np.vstack([best.margins[k], draws.margins[:, k]])  # as in Table 8: the covariates are in log a
        shapes, shift = natural(family, own[:, -SHAPES:].T)
        log_a = np.column_stack([np.log(shapes["a"]), own[:, 1:size]])
        rest = np.column_stack([own[:, 0] + shift + log_unit, shapes["p"], shapes["q"]])
        table.regression("log gb2 a", name, design, log_a[1:], estimate=log_a[0])
        table.add("log amount", name, ["(intercept)", "gb2 p", "gb2 q"], rest[1:], rest[0])
    for k in np.flatnonzero(~fitted.hurdle.sure).tolist():
        table.regression("log odds of paying", names[k], design, paying[:, k, :-1], estimate=best_paying[k, :-1])
        if slope := fitted.hurdle.clock[1]:
            table.add(
                "log odds of paying", names[k], ["log days"], slope * paying[:, k, -1:], slope * best_paying[k, -1:]
            )
    matrices, matrix = draws.correlation, best.correlation
    for j, k in itertools.combinations(range(len(names)), 2):
        table.add("correlation", names[j], [names[k]], matrices[:, j, k, None], matrix[j, k, None])
    return table


def _transforms(claim_id: Any, margin: str, pit: Any) -> pd.DataFrame:
    pit = np.clip(pit, 1e-12, 1 - 1e-12)
    return pd.DataFrame({"claim_id": claim_id, "margin": margin, "pit": pit, "normal_score": special.ndtri(pit)})


def closed_transforms(outlook: CopulaOutlook) -> pd.DataFrame:
    """Of closed claims: each time given that it has ended by now, and each amount given the time."""
    claims, files, (best, _) = outlook.claims, outlook.claims.files, outlook.fitted.best
    closed, count = ~files.is_open, len(files.coverages)
    watched = claims.closed.log_value.copy()
    watched[-1, : closed.sum()] = np.log(np.maximum(files.book.observed_until - files.start, 0) + 1)[closed]
    sample = Sample(outlook.fitted.form, claims.x, claims.closed, claims.closed._replace(log_value=watched))
    scores = [call(stages.scores, best.margins[k], sample.only([k])) for k in range(count + 1)]
    ids, (time, limit) = (
        files.book.tables.claims["claim_id"].to_numpy()[closed],
        (own[: closed.sum()] for own in scores[-1]),
    )
    tables = [_transforms(ids, TIME, np.exp(special.log_ndtr(time) - special.log_ndtr(limit)))]
    for k, r in enumerate(np.tanh(best.with_time)):
        residual, paid = (scores[k].exact[: len(ids)] - r * time) / np.sqrt(1 - r**2), files.paid[k, closed] > 0
        tables.append(_transforms(ids[paid], files.coverages[k], special.ndtr(residual[paid])))
    return pd.concat(tables, ignore_index=True)


def misfit_of_long_claims(files: Files, transforms: pd.DataFrame) -> list[str]:
    """A Gaussian copula has one strength for short claims and long ones, and open claims are the long ones."""
    closed, found = ~files.is_open, []
    longest = files.book.tables.claims["claim_id"][closed & (files.life >= np.quantile(files.life[closed], 0.9))]
    scores = transforms[transforms["claim_id"].isin(longest) & (transforms["margin"] != TIME)].groupby("margin")[
        "normal_score"
    ]
    for name, (mean, count) in scores.agg(["mean", "size"]).iterrows():
        if abs(mean) > max(MISFIT, 3 / np.sqrt(count)):
            found.append(
                f"The tenth of closed claims that ran longest cost {'more' if mean > 0 else 'less'} under {name} "
                f"than the copula expects (mean normal score {mean:.2f}). "
                f"Its reserve is probably too {'low' if mean > 0 else 'high'}."
            )
    return found


def later_transforms(files: Files, later: Files, prediction: Prediction, seeds: Seeds) -> pd.DataFrame:
    """Of open claims that have since closed, among the draws in which they close by then. Ties are broken at random."""
    ids = files.book.tables.claims["claim_id"][files.is_open]
    place = pd.Index(later.book.tables.claims["claim_id"]).get_indexer(ids)
    done = (place >= 0) & ~later.is_open[place]
    if not done.any():
        raise InputError("None of the open claims has closed in that book. Give a later view of the same claims.")
    draws, place, rng = prediction._kept[:, :, done], place[done], seeds.generator(Stream.TIES)
    days = later.start[place] + later.life[place] - 0.5 - files.book.valuation
    actual = np.vstack(
        [np.maximum(later.paid[:, place] - files.paid[:, files.is_open][:, done], 0) * files.money, days]
    )
    among, tables = draws[:, -1] <= later.book.observed_until - files.book.valuation + 0.5, []
    for name, own, value in zip(
        (*files.coverages, TIME), np.delete(draws, -2, axis=1).swapaxes(0, 1), actual, strict=True
    ):
        below, equal = ((among & test).sum(axis=0) for test in (own < value - 1e-6, np.abs(own - value) <= 1e-6))
        shown = among.any(axis=0) & ((own > 0).any(axis=0) | (value > 0))
        pit = (below + rng.random(len(value)) * (equal + 1)) / (among.sum(axis=0) + 1)
        tables.append(_transforms(ids.to_numpy()[done][shown], name, pit[shown]))
    return pd.concat(tables, ignore_index=True)


def condensed(transforms: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced order statistics of each margin, which is all that the plots need."""

    def spaced(own: pd.DataFrame) -> pd.DataFrame:
        count = min(len(own), PLOTTED_POINTS)
        return own.sort_values("pit").iloc[((np.arange(count) + 0.5) * len(own) / count).astype(int)]

    parts = [spaced(own) for _, own in transforms.groupby("margin", sort=False)]
    return pd.concat(parts, ignore_index=True).drop(columns="claim_id")
