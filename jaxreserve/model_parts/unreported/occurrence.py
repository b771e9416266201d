"""Who could have had a claim, and when: groups of like risks, and their exposure over time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.model_parts.intensities.grids import POOLED_LEVEL, Factor, cell_of, covariate_factors
from jaxreserve.portfolio.covariates import MISSING, as_numbers
from jaxreserve.portfolio.portfolio import Portfolio
from samplers.reversible_jump.rows import distinct

AGE_CELLS = 20  # for a numeric covariate
MAX_GROUPS = 200  # by default, covariates are added while their combinations number no more
_MOST_CROSSED_LEVELS = 4  # of a category that by default gets a function of a number for each level


@dataclass(frozen=True)
class Groups:
    """The combinations of covariates that share a rate of occurrence.

    Attributes:
        factors: The factors of occurrence, with a place for each group.
        of_claim: The group of each claim.
        exposure: Shape (groups, buckets), summed over each bucket's time.
    """

    factors: list[Factor]
    of_claim: NDArray[np.intp]
    exposure: Floats


def _combinations(names: list[str], covariates: pd.DataFrame) -> int:
    """Count the groups that these covariates would make."""
    places = [factor.place for name in names for factor in covariate_factors(name, covariates[name], AGE_CELLS)]
    examples, _ = distinct(places)
    return len(examples)


def default_terms(book: Portfolio, covariates: pd.DataFrame) -> list[str]:
    """Choose the factors of occurrence: what exposure is split by, coverage, and more while the groups stay few.

    One number and one small category are crossed, which makes the paper's function of age for each sex.
    """
    in_exposure = () if book.exposure is None else book.exposure.columns
    terms = [name for name in covariates if name == "coverage" or name in in_exposure]
    for name in covariates:
        if name not in terms and _combinations([*terms, name], covariates) <= MAX_GROUPS:
            terms.append(name)
    numbers = [name for name in terms if covariates[name].dtype == float]
    categories = [name for name in terms if name not in numbers]
    if len(numbers) == len(categories) == 1 and len(covariates[categories[0]].cat.categories) <= _MOST_CROSSED_LEVELS:
        return [f"{numbers[0]}:{categories[0]}"]
    return terms


def _factors(terms: list[str], covariates: pd.DataFrame) -> dict[str, Factor]:
    """Make the factors of every covariate that the terms name, with a place for each claim."""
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
    """Give a number a function for each level of a category. Other levels sit at its middle, where it is tied."""
    crossed = dict(factors)
    for term in terms:
        if ":" not in term:
            continue
        number, category, *rest = (factors[name] for name in term.split(":"))
        if rest or number.cuts is None or category.cuts is not None:
            raise InputError(f'occurrence_factors: {term!r} must be a number and a category, such as "age:sex".')
        crossed.pop(number.name, None)
        for code, level in enumerate(category.levels):
            name = f"{number.name}:{level}"
            place = np.where(category.place == code, number.place, number.size // 2)
            crossed[name] = Factor(name, place, number.cuts)
    return list(crossed.values())


def _exposure_places(factor: Factor, exposure: pd.DataFrame) -> Ints:
    """Place the exposure table's rows on a factor, with -1 for a level that no claim has."""
    if factor.cuts is not None:
        numbers = as_numbers(exposure[factor.name])
        if numbers.isna().any():
            raise InputError(f"The exposure table's {factor.name} must be a number in every row, as the claims' is.")
        return cell_of(numbers, factor.cuts)
    if_unseen = factor.size - 1 if factor.levels[-1] == POOLED_LEVEL else -1
    labels = exposure[factor.name].fillna(MISSING).str.lower()
    places = pd.Index(factor.levels).str.lower().get_indexer(labels)
    return np.where(places < 0, if_unseen, places)


def _exposure_by_bucket(exposure: pd.DataFrame, key: Ints, keys: int, bounds: Floats) -> Floats:
    """Sum the rows by (keys, buckets), each spread evenly over its period. ``bounds`` are the buckets' ends."""
    periods = exposure.assign(key=key).groupby(["start", "end", "key"], as_index=False)["exposure"].sum()
    start = periods["start"].to_numpy()[:, None]
    end = periods["end"].to_numpy()[:, None]
    shares = np.diff(np.clip((bounds - start) / (end - start), 0, 1), axis=1)
    totals = np.zeros((keys, len(bounds) - 1))
    np.add.at(totals, periods["key"].to_numpy(), shares * periods["exposure"].to_numpy()[:, None])
    return totals


def _match_exposure(
    table: pd.DataFrame, factors: dict[str, Factor], group_count: int, bounds: Floats
) -> tuple[dict[str, Factor], Floats]:
    """Give each group the exposure of the table's rows that match it, by (groups, buckets).

    Exposure that has had no claim is evidence too. If the table is split by every factor, such exposure makes further
    groups, which the returned factors place after the others.
    """
    row_places = {name: _exposure_places(factor, table) for name, factor in factors.items() if name in table}
    joint_places = [np.append(factors[name].place, places).astype(int) + 1 for name, places in row_places.items()]
    _, key = distinct([np.zeros(group_count + len(table), np.int8), *joint_places])
    group_key, row_key = np.split(key, [group_count])
    totals = _exposure_by_bucket(table, row_key, key.max() + 1, bounds)
    if len(row_places) < len(factors):
        return factors, totals[group_key]

    _, first_row = np.unique(row_key, return_index=True)
    unmatched = first_row[~np.isin(row_key[first_row], group_key)]
    for places in row_places.values():
        unmatched = unmatched[places[unmatched] >= 0]
    extended = {
        name: replace(factor, place=np.append(factor.place, row_places[name][unmatched]))
        for name, factor in factors.items()
    }
    return extended, totals[np.append(group_key, row_key[unmatched])]


def _check_exposure(book: Portfolio, table: pd.DataFrame, claim_exposure: Floats, split_by: list[str]) -> None:
    """Refuse a table that gives some claim's group no exposure when it occurred, or that ends too soon."""
    uncovered = np.flatnonzero(claim_exposure <= 0)
    if len(uncovered):
        ids = some(book.tables.claims["claim_id"].iloc[uncovered[:6]].tolist())
        splits = ", and every " + " and ".join(split_by) if split_by else ""
        raise InputError(
            f"The exposure table has no exposure for {counted(len(uncovered), 'claim')} ({ids}).\n"
            f"It must cover every date of occurrence{splits}."
        )
    if table["end"].max() < book.valuation - 1e-3:
        raise InputError(
            f"The exposure table ends before the valuation date, {book.valuation_date}.\n"
            "Add the missing periods. For a book in run-off, add a row with an exposure of 0."
        )


def group_risks(book: Portfolio, covariates: pd.DataFrame, terms: list[str], bounds: Floats, bucket: Ints) -> Groups:
    """Find the combinations of covariates that occur, and their exposure. Without a table, that is time itself.

    Args:
        book: The claims, with their exposure if it is known.
        covariates: A row for each claim.
        terms: The factors of occurrence.
        bounds: The times between which the buckets lie, in days, ascending.
        bucket: The bucket in which each claim occurred.

    Raises:
        InputError: A term is not valid, or the exposure does not cover the claims.
    """
    by_claim = _factors(terms, covariates)
    places = [factor.place for factor in by_claim.values()]
    example, of_claim = distinct([np.zeros(len(book), np.int8), *places])
    factors = {name: factor.at(example) for name, factor in by_claim.items()}
    if book.exposure is None:
        exposure = np.tile(np.diff(bounds), (len(example), 1))
    else:
        factors, exposure = _match_exposure(book.exposure, factors, len(example), bounds)
        split_by = [name for name in factors if name in book.exposure]
        _check_exposure(book, book.exposure, exposure[of_claim, bucket], split_by)
    return Groups(_crossed(terms, factors), of_claim, exposure)
