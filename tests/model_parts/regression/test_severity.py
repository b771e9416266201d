"""Draws of a family's parameters keep the finite mean that its estimate has."""

import numpy as np

from jaxreserve.model_parts.regression.severity import draws_with_means
from samplers.distributions.families import FAMILIES


def log_logistic_shapes(tail_indices):
    return np.array([[[-np.log(index), 0, 0], [3.0, 0, 0]] for index in tail_indices])


def kept(estimated, drawn):
    families = [FAMILIES.index("log-logistic"), FAMILIES.index("log-normal")]
    return draws_with_means(families, log_logistic_shapes([estimated])[0], log_logistic_shapes(drawn)).tolist()


def test_draws_without_a_safe_mean_give_way_to_the_others_in_order():
    drawn = [3.0, 0.9, 1.4, 1.8, 1.1, 2.0]
    assert kept(2.0, drawn) == [0, 0, 3, 3, 5, 5]
    assert set(kept(1.3, drawn)) == {0, 2, 3, 5}
    assert kept(0.95, drawn) == [0, 1, 2, 3, 4, 5]
