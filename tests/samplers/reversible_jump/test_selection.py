"""``SelectTerms`` against an enumeration of every selection, by the two-sample test, and under misuse."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers import check_invariance, sample, stack
from samplers import reversible_jump as rj
from samplers.reversible_jump import selection

TIME = np.arange(6)
# An intercept, two steps that are nearly alike, a ramp, and padding.
DESIGN = np.column_stack([np.ones(6), TIME >= 2, TIME >= 3, TIME / 4, np.zeros(6)])
COVARIANCE = 0.3 * 0.5 ** np.abs(TIME[:, None] - TIME)
WEIGHTED = np.linalg.solve(COVARIANCE, DESIGN).T
CHANCE = np.array([0, 0.5, 0.2, 0.3, 0])
COUNT_CHANCE = np.array([0.4, 0.3, 0.1, 0.2])
OBSERVED = np.array([0.3, 0.6, 1.9, 2.8, 2.7, 3.1])
KERNEL = rj.SelectTerms(fixed=1)
CHAINS = 40


def candidates(observed=OBSERVED, count_chance=COUNT_CHANCE, **changes):
    with np.errstate(divide="ignore"):
        log_count = np.log(count_chance)
    fields = {"information": WEIGHTED @ DESIGN, "score": WEIGHTED @ observed, "chance": CHANCE, "log_count": log_count}
    return rj.Candidates(**fields | changes)


def selected(*term):
    return rj.Selection(np.array(term), np.zeros(len(term)))


def summaries(uses, mean, second_moment):
    """The count, whether each candidate is in once and more than once, and the moments of its whole coefficient."""
    count = uses[..., 1:].sum(axis=-1, keepdims=True) == np.arange(4)
    products = second_moment[(..., *np.triu_indices(5))]
    return np.concatenate([count, uses == 1, uses > 1, mean, products], axis=-1)


def enumerated(count_chance):
    """The posterior mean of the summaries, from the density of the observations under every ordered list of terms."""
    weights = []
    figures = []
    for count in range(4):
        for terms in product([1, 2, 3], repeat=count):
            uses = np.bincount([0, *terms], minlength=5)
            marginal = COVARIANCE + DESIGN * uses @ DESIGN.T
            prior = count_chance[count] * CHANCE[list(terms)].prod()
            weights.append(prior * stats.multivariate_normal.pdf(OBSERVED, cov=marginal))
            gain = np.linalg.solve(marginal, DESIGN * uses).T
            mean = gain @ OBSERVED
            covariance = np.diag(uses) - gain @ (DESIGN * uses)
            figures.append(summaries(uses, mean, covariance + np.outer(mean, mean)))
    return np.average(figures, axis=0, weights=weights)


def by_candidate(state):
    """How many slots hold each candidate, and the sum of their coefficients."""
    holds = state.term[..., None] == np.arange(5)
    return holds.sum(axis=-2), (holds * state.coefficient[..., None]).sum(axis=-2)


@pytest.mark.parametrize("count_chance", [COUNT_CHANCE, [0, 0.7, 0.3, 0], [0, 0, 1, 0]], ids=["any", "1 or 2", "2"])
def test_the_posterior_is_that_of_an_enumeration(count_chance):
    start = stack([selected(0, 3, -1, 3)] * CHAINS)
    run = sample(KERNEL, start, candidates(count_chance=count_chance), warmup=20, draws=2000, threads=1)
    uses, coefficient = by_candidate(run.draws)
    by_chain = summaries(uses, coefficient, coefficient[..., None] * coefficient[..., None, :]).mean(axis=1)
    exact = enumerated(count_chance)

    error = stats.sem(by_chain)
    assert (np.abs(by_chain.mean(axis=0) - exact) <= 4.5 * error + 1e-12).all()
    assert error.max() < 0.02
    assert exact[9:14].max() > 0.05, "repeated terms are too rare to be tested"
    assert (run.draws.term[..., 0] == 0).all()
    assert not run.info.nan_ratios.any()
    assert run.info.at_limit.mean() == pytest.approx(exact[3], abs=0.01)


def from_the_prior(rng):
    count = rng.choice(4, p=COUNT_CHANCE)
    free = np.where(rng.permutation(3) < count, rng.choice(5, 3, p=CHANCE), -1)
    state = rj.Selection(np.append(0, free), rng.normal(size=4))
    observed = DESIGN @ by_candidate(state)[1] + np.linalg.cholesky(COVARIANCE) @ rng.normal(size=6)
    return state, WEIGHTED @ observed


def invariance():
    shared = candidates()

    def step(key, state, score):
        return KERNEL(key, state, shared._replace(score=score))

    def log_likelihood(state, score):
        _, coefficient = by_candidate(state)
        return score @ coefficient - coefficient @ shared.information @ coefficient / 2

    def statistics(state, score):
        uses, coefficient = by_candidate(state)
        return {"count": uses.sum(), "uses": uses[1:4], "coefficient": coefficient[:4], "last": state.term[-1]}

    return check_invariance(step, from_the_prior, log_likelihood, statistics=statistics, replicates=2000, steps=5)


def test_the_kernel_leaves_the_posterior_as_it_is():
    verdict = invariance()
    assert verdict, str(verdict)


def without_placings(count):
    return 0 * count


def as_if_alone(term, data, log_bayes_factors=selection._log_bayes_factors):
    return log_bayes_factors(jnp.full_like(term, -1), data)


@pytest.mark.parametrize(
    ("name", "broken"),
    [("gammaln", without_placings), pytest.param("_log_bayes_factors", as_if_alone, marks=pytest.mark.slow)],
)
def test_a_broken_twin_is_caught(monkeypatch, name, broken):
    monkeypatch.setattr(selection, name, broken)
    assert any("changed its distribution" in reason for reason in invariance().failures.values())


def run(*states, kernel=KERNEL, data=None):
    return sample(kernel, stack(states), candidates() if data is None else data)


LOPSIDED = WEIGHTED @ DESIGN + np.eye(5, k=1)
MISTAKES = {
    "fixed must be at least 0": lambda: rj.SelectTerms(-1),
    "fixed must be an integer": lambda: rj.SelectTerms(True),
    "signed integers": lambda: selected(0.0, 1.0),
    "-1 for an empty slot, but is -2": lambda: selected(0, -2),
    "coefficient must have the shape": lambda: rj.Selection(np.array([0, 1]), np.zeros(3)),
    "chance must be an array": lambda: candidates(chance=0.2),
    "information must have the shape": lambda: candidates(information=WEIGHTED),
    "chance must have the shape": lambda: candidates(chance=CHANCE[1:]),
    "information must be finite": lambda: candidates(information=np.full((5, 5), np.nan)),
    "must be symmetric": lambda: candidates(information=LOPSIDED),
    "no negative eigenvalue": lambda: candidates(information=-WEIGHTED @ DESIGN),
    "score must be finite": lambda: candidates(OBSERVED * np.nan),
    "chance must be from 0 to 1": lambda: candidates(chance=CHANCE - 0.1),
    "sum of chance must be 1": lambda: candidates(chance=CHANCE / 2),
    "log_count must be finite or minus": lambda: candidates(log_count=np.array([0, np.nan, 0, 0])),
    "unbroken run": lambda: candidates(count_chance=[0.5, 0, 0.5, 0]),
    "takes a Selection and Candidates": lambda: run(selected(0, 1, 2, 3), data=tuple(candidates())),
    "lead with the chain": lambda: sample(KERNEL, selected(0, 1, 2, 3), candidates()),
    "each count from 0 to the 4 free slots": lambda: run(selected(0, 1, 2, 3), kernel=rj.SelectTerms()),
    "leaves none of the 1 slots": lambda: run(selected(0)),
    "below the 5 candidates": lambda: run(selected(0, 1, 2, 5)),
    "would stay empty": lambda: run(selected(-1, 1, 2, 3)),
    "same fixed terms": lambda: run(selected(0, 1, 2, 3), selected(1, 1, 2, 3)),
    "one that log_count allows": lambda: run(selected(0, 1, 2, 3), data=candidates(count_chance=[0.5, 0.5, 0, 0])),
    "Divide it by its sum": lambda: run(selected(0, 1, 2, 3), data=candidates()._replace(chance=CHANCE / 2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_unsound_terms_or_data_within_a_program_give_nan():
    state = selected(0, 1, -1, 3)
    data = candidates()
    cases = [
        (state, data),
        (selected(0, 1, -1, 5), data),
        (selected(-1, 1, -1, 3), data),
        (state, data._replace(chance=CHANCE / 2)),
        (state, data._replace(information=LOPSIDED)),
        (state, data._replace(information=-0.001 * data.information)),
        (state, data._replace(score=np.array([0, 0, np.nan, 0, 0]))),
        (state, data._replace(log_count=np.array([0, -np.inf, 0, 0]))),
    ]
    with jax.enable_x64():
        moved, info = jax.jit(jax.vmap(KERNEL, (None, 0, 0)))(jax.random.key(0), *stack(cases))
    is_unsound = [False] + [True] * (len(cases) - 1)
    assert np.isnan(moved.coefficient).all(axis=1).tolist() == is_unsound
    assert (np.asarray(info.nan_ratios) > 0).tolist() == is_unsound
