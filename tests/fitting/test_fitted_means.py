"""The shared check of fitted means: when it speaks, and when it keeps silent."""

import numpy as np
import pytest

from jaxreserve.fitting.fitted_means import check_means, compare_means


def log_normal_mean(amounts):
    logs = np.log(amounts)
    return np.exp(logs.mean() + logs.var() / 2)


def test_a_log_normal_that_answers_tiny_amounts_with_vast_ones_is_named():
    rng = np.random.default_rng(0)
    plain = rng.lognormal(8, 1, 1000)
    mixed = np.where(rng.random(1000) < 0.15, 10.0, rng.lognormal(8, 1, 1000))
    fitted = np.repeat([log_normal_mean(plain), log_normal_mean(mixed)], 1000)
    warnings = []
    tables = check_means(np.repeat(["plain", "mixed"], 1000), np.append(plain, mixed), fitted, warnings, "Do this.")
    table = tables["fitted-means"].set_index("group")
    assert table["far"].to_dict() == {"mixed": True, "plain": False}
    assert table["observed"]["mixed"] == pytest.approx(mixed.mean())
    assert table["standard_error"]["plain"] == pytest.approx(plain.std() / np.sqrt(1000))
    (warning,) = warnings
    assert f"for mixed it is {fitted[-1] / mixed.mean():.2f} times the observed {mixed.mean():,.0f}." in warning
    assert "plain" not in warning
    assert warning.endswith("Do this.")


@pytest.mark.parametrize("sigma", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("count", [5, 30, 300])
def test_a_right_model_is_hardly_ever_called_far(sigma, count):
    rng = np.random.default_rng(0)
    far = []
    for _ in range(40):
        amounts = rng.lognormal(0, sigma, (10, count))
        fitted = np.repeat([log_normal_mean(group) for group in amounts], count)
        far.extend(compare_means(np.repeat(range(10), count), amounts.ravel(), fitted)["far"])
    assert np.mean(far) <= 0.01


@pytest.mark.parametrize(
    ("ratio", "others", "far"),
    [(0.7, 1, True), (1.4, 1, True), (np.inf, 1, True), (1.15, 1, False), (1.4, 200, False), (9, 200, True)],
)
def test_a_certain_misfit_counts_only_if_it_and_its_group_are_material(ratio, others, far):
    amounts = np.random.default_rng(0).exponential(size=(2, 10_000)) * [[1], [others]]
    warnings = []
    check_means(np.repeat(["a", "b"], 10_000), amounts.ravel(), np.repeat([ratio, others], 10_000), warnings)
    assert any("for a it is" in warning for warning in warnings) == far


def test_scatter_that_the_model_explains_is_not_noise():
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 1.5, 100)
    amounts = means * rng.gamma(25, 1 / 25, 100)
    assert compare_means(["a"] * 100, amounts, 1.5 * means)["far"].all()
    assert not compare_means(["a"] * 100, amounts, np.full(100, 1.5 * means.mean()))["far"].any()
