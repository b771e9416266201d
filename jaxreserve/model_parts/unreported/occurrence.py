"""Who could have had a claim, and when: groups of like risks, and their exposure over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.model_parts.intensities.grids import Factor, cell_of, covariate_factors
from jaxreserve.portfolio.covariates import MISSING, as_numbers
from jaxreserve.portfolio.portfolio import Portfolio
from samplers.reversible_jump.rows import distinct

AGE_CELLS = 20  # for a numeric covariate
MAX_GROUPS = 200  # by default, covariates are added while their combinations number no more


@dataclass(frozen=True)
class Groups:
    factors: list[Factor]  # placed by group
    of_claim: NDArray[np.intp]
    exposure: Floats  # (groups, buckets), summed over each bucket's time


def default_terms(book: Portfolio, covariates: pd.DataFrame) -> list[str]:
    """What exposure is split by, coverage, and further covariates while they stay few.

    One number and one category make the paper's function of age for each sex.
    """
    required = [
        name for name in covariates if name == "coverage" or (book.exposure is not None and name in book.exposure)
    ]
    terms: list[str] = []
    for name in dict.fromkeys([*required, *covariates]):
        places = [f.place for term in (*terms, name) for f in covariate_factors(term, covariates[term], AGE_CELLS)]
        if name in required or len(distinct(places)[0]) <= MAX_GROUPS:
            terms.append(name)
    numeric = [name for name in terms if covariates[name].dtype == float]
    if len(terms) == 2 and len(numeric) == 1:
        category = next(name for name in terms if name not in numeric)
        if len(covariates[category].cat.categories) <= 4:
            return [f"{numeric[0]}:{category}"]
    return terms


def _factors(terms: list[str], covariates: pd.DataFrame) -> dict[str, Factor]:
    factors: dict[str, Factor] = {}
    for term in terms:
        for name in term.split(":"):
            if name not in covariates:
                raise InputError(
                    f"occurrence_factors: {name!r} is not a covariate.{suggestion(name, covariates)} "
                    "List it in data.covariates."
                )
            factors |= {factor.name: factor for factor in covariate_factors(name, covariates[name], AGE_CELLS)}
    return factors


def _crossed(terms: list[str], factors: dict[str, Factor]) -> list[Factor]:
    """A function of a number for each level of a category. Other levels sit at its middle, where it is tied."""
    result = dict(factors)
    for term in terms:
        if ":" not in term:
            continue
        number, category, *rest = (factors[name] for name in term.split(":"))
        if rest or number.cuts is None or category.cuts is not None:
            raise InputError(f'occurrence_factors: {term!r} must be a number and a category, such as "age:sex".')
        result.pop(number.name, None)
        for code, level in enumerate(category.levels):
            name = f"{number.name}:{level}"
            result[name] = Factor(name, np.where(category.place == code, number.place, number.size // 2), number.cuts)
    return list(result.values())


def _exposure_places(factor: Factor, exposure: pd.DataFrame) -> NDArray[np.integer]:
    """-1 for a level that no claim has."""
    if factor.cuts is not None:
        numbers = as_numbers(exposure[factor.name])
        if numbers.isna().any():
            raise InputError(f"The exposure table's {factor.name} must be a number in every row, as the claims' is.")
        return cell_of(numbers, factor.cuts)
    other = factor.size - 1 if factor.levels[-1] == "(other)" else -1
    places = pd.Index(factor.levels).str.lower().get_indexer(exposure[factor.name].fillna(MISSING).str.lower())
    return np.where(places < 0, other, places)


def _exposure_by_bucket(exposure: pd.DataFrame, key: NDArray[np.intp], keys: int, bounds: Floats) -> Floats:
    """Each row's amount, spread evenly over its period. ``bounds`` are the buckets' ends, ascending."""
    periods = exposure.assign(key=key).groupby(["start", "end", "key"], as_index=False)["exposure"].sum()
    start, end = (periods[name].to_numpy()[:, None] for name in ("start", "end"))
    shares = np.diff(np.clip((bounds - start) / (end - start), 0, 1), axis=1)
    totals = np.zeros((keys, len(bounds) - 1))
    np.add.at(totals, periods["key"].to_numpy(), shares * periods["exposure"].to_numpy()[:, None])
    return totals


def group_risks(
    book: Portfolio, covariates: pd.DataFrame, terms: list[str], bounds: Floats, bucket: NDArray[np.intp]
) -> Groups:
    """The combinations of covariates that occur. ``bucket`` is each claim's, between the times ``bounds``."""
    factors, claims = _factors(terms, covariates), len(book)
    example, of_claim = distinct([np.zeros(claims, np.int8), *(factor.place for factor in factors.values())])
    placed = {name: factor.at(example) for name, factor in factors.items()}
    if book.exposure is None:
        return Groups(_crossed(terms, placed), of_claim, np.tile(np.diff(bounds), (len(example), 1)))

    split_by = [name for name in placed if name in book.exposure]
    theirs = [_exposure_places(placed[name], book.exposure) for name in split_by]
    both = [
        np.append(placed[name].place, places).astype(int) + 1 for name, places in zip(split_by, theirs, strict=True)
    ]
    _, key = distinct([np.zeros(len(example) + len(book.exposure), np.int8), *both])
    totals = _exposure_by_bucket(book.exposure, key[len(example) :], key.max() + 1, bounds)
    exposure = totals[key[: len(example)]]
    if len(split_by) == len(placed):
        # Exposure that has had no claim is evidence too.
        first_row = np.unique(key[len(example) :], return_index=True)[1]
        unmatched = first_row[~np.isin(key[len(example) + first_row], key[: len(example)])]
        unmatched = unmatched[np.all([places[unmatched] >= 0 for places in theirs], axis=0)] if theirs else unmatched
        for name, places in zip(split_by, theirs, strict=True):
            own = placed[name]
            placed[name] = Factor(name, np.append(own.place, places[unmatched]), own.cuts, own.levels)
        exposure = np.concatenate([exposure, totals[key[len(example) + unmatched]]])

    uncovered = np.flatnonzero(exposure[of_claim, bucket] <= 0)
    if len(uncovered):
        ids = some(book.tables.claims["claim_id"].iloc[uncovered[:6]].tolist())
        raise InputError(
            f"The exposure table has no exposure for {counted(len(uncovered), 'claim')} ({ids}).\n"
            f"It must cover every date of occurrence{', and every ' + ' and '.join(split_by) if split_by else ''}."
        )
    if book.exposure["end"].max() < book.valuation - 1e-3:
        raise InputError(
            f"The exposure table ends before the valuation date, {book.valuation_date}.\n"
            "Add the missing periods. For a book in run-off, add a row with an exposure of 0."
        )
    return Groups(_crossed(terms, placed), of_claim, exposure)
