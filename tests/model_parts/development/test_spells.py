import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.model_parts.development.events import net_of_recoveries
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, PAY_AND_OPEN
from jaxreserve.model_parts.development.spells import develop

ROWS = pd.DataFrame(
    [
        ("a", 1, 3, 20, 3, 400),
        ("a", 1, 3, 20, 10, 800),
        ("a", 1, 3, 20, 10, 400),
        ("a", 1, 3, 20, 15, -500),
        ("a", 1, 3, 20, 25, 100),
        ("b", 2, 4, 6, None, None),
    ],
    columns=["claim_id", "occurrence_date", "report_date", "close_date", "payment_date", "amount"],
)


def spells_at(day):
    development = develop(jr.read(ROWS, time_unit="day").as_of(day))
    spells = development.spells
    amounts = np.round(spells.amount * development.money, 6)
    return list(zip(spells.claim, spells.history.stratum, spells.wait, spells.risk, amounts, strict=True))


def test_a_claim_becomes_waits_between_its_events():
    assert spells_at(30) == [
        (0, 0, 0, PAY_AND_OPEN, 400),
        (0, 1, 6, PAY_AND_OPEN, 700),
        (0, 1, 9, NO_PAYMENT, 0),
        (0, 2, 4, PAY_AND_CLOSE, 100),
        (0, 2, 5, -1, 0),
        (1, 0, 2, NO_PAYMENT, 0),
        (1, 2, 24, -1, 0),
    ]


def test_a_recovery_is_netted_only_once_it_is_known():
    assert spells_at(14)[1] == (0, 1, 6, PAY_AND_OPEN, 1200)


@given(st.lists(st.lists(st.integers(-100, 100), min_size=1, max_size=6), min_size=1, max_size=5))
def test_netting_takes_from_the_latest_payments_first(claims):
    expected = []
    for amounts in claims:
        kept, owed = [], 0
        for amount in amounts:
            kept.append(max(amount - owed, 0))
            owed = max(owed - amount, 0)
            for earlier in reversed(range(len(kept))):
                taken = min(kept[earlier], owed)
                kept[earlier], owed = kept[earlier] - taken, owed - taken
        expected += kept
    claim = np.repeat(np.arange(len(claims)), [len(amounts) for amounts in claims])
    assert net_of_recoveries(claim, np.concatenate(claims).astype(float)).tolist() == expected


def test_a_book_without_a_closed_claim_is_refused():
    with pytest.raises(jr.InputError, match="no closed claim by 5"):
        spells_at(5)
