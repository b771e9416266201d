"""The columns of each regression of the copula model, and the priors of the margins."""

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.selection import Selection, pinned
from jaxreserve.model_parts.ultimates.files import Files, default_terms
from jaxreserve.model_parts.ultimates.life_spline import LOCATION_TERMS, SPREAD_TERMS, LifeSpline
from jaxreserve.models.copula.claims import Claims
from jaxreserve.models.copula.likelihood import Form, stacked_prior
from jaxreserve.models.copula.settings import CopulaSettings
from samplers.distributions.families import SHAPES


def select_covariates(files: Files, settings: CopulaSettings) -> Selection:
    """Learn the columns that the settings ask for, for each margin and hurdle.

    Raises:
        InputError: A setting names a covariate or a part that there is not.
    """
    terms = default_terms(files) if settings.covariates is None else settings.covariates
    parts = [("life",), *[(part, name) for part in ("amount", "payment") for name in files.coverages]]
    return Selection.learn(
        files.covariates, [*terms, *settings.interactions], settings.covariates_by_part, parts, "copula"
    )


def _typical_log(values: Floats) -> float:
    """Average the logs of the positive values, if there are any."""
    return float(np.log(values[values > 0]).mean()) if values.any() else 0.0


def first_form(claims: Claims, selection: Selection, settings: CopulaSettings, closed_counts: Ints) -> Form:
    """Make the priors and switches, given the closed claims that show each coordinate. Families are filled in later."""
    files = claims.files
    coordinates = len(closed_counts)
    has_spline = settings.cost_by_life and settings.uses_paid_share and settings.time_dependence
    spline = LifeSpline.of(files) if has_spline else None
    bends = 0 if spline is None else LOCATION_TERMS + SPREAD_TERMS

    def used(covariates: Bools, by_life: bool) -> Bools:
        of_splines = by_life & (np.arange(bends) > 0)  # the copula has the location's first slope
        return np.concatenate([covariates, of_splines, np.ones(SHAPES, bool)])

    counts = closed_counts + np.append(claims.open.owed.has_paid.sum(axis=1), 0)
    priors = [
        severity.severity_prior(len(claims.x) + bends, count, settings.coefficient_sd, _typical_log(values))
        for count, values in zip(counts, (*files.paid, files.life), strict=True)
    ]
    prior = stacked_prior(priors)
    of_amounts = [used(selection.mask("amount", name), by_life=True) for name in files.coverages]
    of_time = used(selection.mask("life"), by_life=False)
    return Form(
        families=np.zeros(coordinates, np.int32),
        in_shape=np.zeros(coordinates, bool) if settings.gb2_covariates == "shape" else None,
        prior=prior._replace(sd=pinned(np.asarray(prior.sd), np.array([*of_amounts, of_time]))),
        dependence_sd=np.float64(settings.coefficient_sd),
        switches=np.array([settings.time_dependence, settings.coverage_dependence], float),
        spline=spline,
    )
