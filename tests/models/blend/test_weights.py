"""The blend's arithmetic: weights follow the record, and model risk follows errors and disagreement."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxreserve.models.blend.track_record import Forecast, Trial
from jaxreserve.models.blend.weights import weigh

LADDER = "paid chain ladder"


def record(projection, ladder, sd=5.0):
    """Three back-tests in which 100 was paid."""
    return [
        Trial(year, 100.0, {"projection": Forecast(projection, sd), LADDER: Forecast(ladder, sd)}) for year in range(3)
    ]


def weighed(ladder, trials, unseen=0.0, model_risk=None):
    return weigh({"projection": 100.0, LADDER: ladder}, {LADDER: unseen}, trials, model_risk)


def test_with_no_record_members_that_agree_keep_their_prior_weights():
    weighing = weighed(100.0, [])
    assert weighing.weights == pytest.approx(weighing.prior_weights)
    assert weighing.weights[LADDER] == pytest.approx(0.06**2 / (0.06**2 + 0.1**2))
    assert weighing.model_risk["total"] == pytest.approx(0.03)


def test_a_distant_member_moves_the_reserve_only_if_the_record_bears_it_out():
    borne_out = weighed(125.0, record(80.0, 100.0))
    assert borne_out.weights[LADDER] == pytest.approx(0.80, abs=0.005)
    assert borne_out.factor == pytest.approx(1.20, abs=0.005)
    assert weighed(125.0, record(100.0, 100.0)).factor == pytest.approx(1.007, abs=0.001)
    assert weighed(125.0, record(120.0, 150.0)).factor < 1.05


def test_a_triangle_that_stops_short_of_the_tail_counts_for_less():
    assert weighed(90.0, [], unseen=0.3).weights[LADDER] < weighed(90.0, []).weights[LADDER] / 4


def test_only_errors_beyond_the_projections_own_range_add_to_the_model_risk():
    assert weighed(100.0, record(80.0, 80.0, sd=30.0)).model_risk["past errors"] == pytest.approx(0.03 * np.sqrt(4 / 7))
    excess = np.log(0.8) ** 2 - np.log1p(0.05**2)
    assert weighed(100.0, record(80.0, 80.0, sd=4.0)).model_risk["total"] == pytest.approx(
        np.sqrt((4 * 0.03**2 + 3 * excess) / 7)
    )
    assert weighed(110.0, []).model_risk["disagreement"] > 0
    assert weighed(110.0, record(80.0, 80.0), model_risk=0.02).model_risk == {"total": 0.02}


@given(st.floats(-1e8, 1e8), st.floats(1, 1e3), st.floats(-1e3, 1e3), st.floats(0, 1))
def test_the_blend_lies_between_its_members_whatever_they_give(ladder, past_projection, past_ladder, unseen):
    weighing = weighed(ladder, record(past_projection, past_ladder), unseen)
    assert sum(weighing.weights.values()) == pytest.approx(1)
    assert min(ladder, 100) - 1e-9 <= 100 * weighing.factor <= max(ladder, 100) + 1e-9
    assert weighing.factor > 0
    assert np.isfinite(weighing.model_risk["total"])
