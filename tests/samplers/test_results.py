"""The info of each draw, the summary, and the export to ArviZ."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from samplers import Pool, Samples, checkpointing, sample
from samplers.distributions import streams


def counting(key, count, data):
    return count + 1, {"count": count + 1, "noise": streams.uniform(key)}


def counted(**options):
    options = {"warmup": 0, "draws": 8, "chunk": 4, "threads": 1, "draw_info": True, "warn": False} | options
    return sample(counting, np.zeros(2), **options)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_draws_info_is_the_mean_since_the_draw_before_however_the_run_is_thinned(pooled, tmp_path):
    options = {"thin": 3, "monitor": np.asarray, "max_steps": 100}
    with Pool() as pool, pool.member() if pooled else nullcontext(), checkpointing(tmp_path, seconds=0):
        run = counted(**options)
        resumed = counted(**options)
    spacing = np.diff(run.draws, axis=1, prepend=0)
    assert spacing.min() > 3
    assert run.draw_info["count"] == pytest.approx(run.draws - (spacing - 1) / 2)
    assert run.draw_info["noise"].mean(axis=1) == pytest.approx(run.info["noise"])
    assert np.array_equal(resumed.draw_info["noise"], run.draw_info["noise"])


def test_info_is_kept_only_on_request_and_changes_nothing_else():
    plain = counted(draw_info=False)
    assert plain.draw_info is None
    assert plain.info["noise"] == pytest.approx(counted().info["noise"])


class Tuned(NamedTuple):
    position: np.ndarray
    tuning: np.ndarray

    def parameters(self):
        return {"beta": self.position[..., :2], "sd": 1e-20 * np.exp(self.position[..., 2])}


@pytest.fixture(scope="module")
def run():
    position = np.random.default_rng(0).normal(size=(4, 500, 3))
    draws = {"fit": Tuned(position, tuning=position), "pinned": np.ones((4, 500), int)}
    divergences = np.zeros((4, 500))
    divergences[1, 7] = 0.5
    return Samples(draws, None, None, 500, None, 0.0, 0.0, draw_info={"fit": {"divergences": divergences}})


def test_the_summary_has_a_row_for_each_parameter_and_none_for_tuning(run):
    summary = run.summary()
    table = pd.DataFrame(summary).set_index("name")
    assert list(table.index) == ["fit.beta[0]", "fit.beta[1]", "fit.sd", "pinned"]
    assert summary["fit.beta[1]"].mean == summary[1]["mean"] == summary["mean"][1] == table["mean"].iloc[1]
    assert summary["fit.beta[1]"].mean == pytest.approx(run.draws["fit"].position[..., 1].mean())
    assert (summary["pinned"].sd, summary["pinned"].mcse) == (0, 0)
    assert "fit.sd" in summary
    assert [line.split()[0] for line in str(summary).splitlines()] == ["mean", *table.index]


@pytest.mark.filterwarnings("ignore")
def test_arviz_gets_the_same_names_and_finds_the_same_figures(run):
    arviz = pytest.importorskip("arviz")
    exported = run.to_arviz()
    assert set(exported.posterior.data_vars) == {"fit.beta", "fit.sd", "pinned"}
    assert np.argwhere(exported.sample_stats["diverging"].values).tolist() == [[1, 7]]
    theirs = arviz.summary(exported, var_names=["fit.beta"], round_to="none").iloc[0]
    ours = run.summary()[0]
    expected = theirs[["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]].astype(float).tolist()
    assert [ours.mean, ours.sd, ours.mcse, ours.ess_bulk, ours.ess_tail, ours.rhat] == pytest.approx(expected, rel=0.1)
