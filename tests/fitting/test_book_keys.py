"""Different books take independent random numbers, and one book takes the same ones in any form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.fitting.book_keys import book_key
from jaxreserve.synthetic.scenarios import synthetic_book

DRAWS = 1000
DATE = "2022-12-31"
ROWS = [synthetic_book("large-late", 600, seed).transactions() for seed in range(2)]
KEY = book_key(jr.read(ROWS[0]).as_of(DATE))


def totals(rows, model, seed=0):
    return jr.run(rows, model=model, draws=DRAWS, seed=seed, valuation_date=DATE).draws()["total"]


@pytest.mark.parametrize("model", ["mack", "odp", "antonio-plat"])
def test_the_draws_of_two_books_are_independent_and_those_of_a_batch_are_each_runs_own(model, tmp_path):
    # The third book has the first one's claims and dates, and differs only in its amounts.
    noise = np.random.default_rng(0).lognormal(0, 0.01, len(ROWS[0]))
    books = {"first": ROWS[0], "second": ROWS[1], "third": ROWS[0].assign(amount=ROWS[0]["amount"] * noise)}
    table = jr.batch(books=books, models=[model], draws=DRAWS, valuation_dates=[DATE], out=tmp_path)
    draws = [jr.load(tmp_path / run).draws()["total"] for run in table["run"]]
    correlations = np.corrcoef([column.rank() for column in draws])[np.triu_indices(3, 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(DRAWS)
    assert draws[1].to_numpy() == pytest.approx(totals(ROWS[1], model).to_numpy(), rel=1e-12)


@given(st.floats(1e-4, 1e6), st.integers(0, 10**6))
def test_a_key_owes_nothing_to_units_order_ids_split_rows_or_the_future(unit, seed):
    rng = np.random.default_rng(seed)
    rows = ROWS[0].assign(amount=ROWS[0]["amount"] * unit, claim_id="x" + ROWS[0]["claim_id"].str[::-1])
    rows.loc[rows["payment_date"] > DATE, "amount"] *= 3
    split = rows.index[rows["amount"] > 0][:20]
    rows.loc[split, "amount"] /= 4
    rows = rows.loc[[*rows.index, *split]].reset_index(drop=True)
    rows.loc[rows.index[-20:], "amount"] *= 3
    assert book_key(jr.read(rows.iloc[rng.permutation(len(rows))]).as_of(DATE)) == KEY


def test_a_triangle_takes_the_same_random_numbers_as_its_claims(tmp_path):
    book = jr.read(ROWS[0]).as_of(DATE)
    book.triangle().to_csv(tmp_path / "triangle.csv")
    from_triangle = jr.run(tmp_path / "triangle.csv", model="odp", draws=DRAWS).draws()["total"]
    assert from_triangle.to_numpy() == pytest.approx(totals(ROWS[0], "odp").to_numpy(), rel=1e-9)


def test_a_model_from_outside_is_offered_random_numbers_for_each_book_and_seed():
    first, second = (jr.read(rows) for rows in ROWS)
    cases = [(first, 0), (first, 1), (second, 0), (jr.read(ROWS[0][::-1]), 0)]
    numbers = [jr.Model.generator(book, seed).random() for book, seed in cases]
    assert len(set(numbers)) == 3
    assert numbers[0] == numbers[3]
