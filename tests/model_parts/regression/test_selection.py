"""Covariates chosen separately for each part of a model."""

import numpy as np
import pandas as pd
import pytest

from jaxreserve.errors import InputError
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.selection import Selection

FRAME = pd.DataFrame({"age": np.arange(40.0), "sex": pd.Categorical(["f", "m"] * 20), "size": np.arange(40.0) % 7})
PARTS = [("life",), ("amount", "medical"), ("amount", "income")]


def select(by_part: dict[str, list[str]]) -> Selection:
    return Selection.learn(FRAME, ["age", "sex"], by_part, PARTS, "model")


def used(selection: Selection, *part: str) -> list[str]:
    return list(np.array(selection.design.names)[selection.mask(*part)])


def test_a_part_takes_its_longest_name_and_else_the_usual_covariates():
    selection = select({"amount": ["size"], "amount:income": ["age:sex"]})
    assert used(selection, "life") == ["(intercept)", "age", "sex=m"]
    assert used(selection, "amount", "medical") == ["(intercept)", "size"]
    assert used(selection, "amount", "income") == ["(intercept)", "age", "sex=m", "age:sex=m"]


def test_the_design_has_no_covariate_that_every_part_leaves_out():
    selection = select({"amount": ["size"], "life": []})
    assert selection.design.names == ("(intercept)", "size")
    assert used(selection, "life") == ["(intercept)"]


@pytest.mark.parametrize(
    ("by_part", "message"),
    [
        ({"amount:medicle": []}, "no part 'amount:medicle'. Did you mean 'amount:medical'"),
        ({"life": ["aeg"]}, "model.covariates_by_part.life: 'aeg' is not a covariate"),
    ],
)
def test_an_unknown_part_or_covariate_is_refused_by_name(by_part, message):
    with pytest.raises(InputError, match=message):
        select(by_part)


def test_a_column_that_a_part_leaves_out_is_not_in_the_table_of_coefficients():
    selection = select({"life": ["sex"]})
    draws = np.random.default_rng(0).normal(size=(20, 3)) * selection.mask("life")
    table = Coefficients()
    table.regression("life", "", selection.design, draws, estimate=draws[0])
    assert list(table.table()["term"]) == ["(intercept)", "sex=m"]
    assert list(table.table()["estimate"]) == list(draws[0, [0, 2]])
