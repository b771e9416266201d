"""Every model's step and simulator lowers for CUDA, with no call back to the host. None of this runs on a GPU."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxreserve as jr
from jaxreserve import machine
from jaxreserve.model_parts.intensities.components import starting_point
from jaxreserve.models.activation import incomplete, regressions
from jaxreserve.models.activation.remainder import Complete, Rows
from jaxreserve.models.copula import bayes
from jaxreserve.models.copula.likelihood import flatten
from jaxreserve.models.multilevel import sweep
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers import Langevin, programs, seals, stack, steps, walkers

KEPT = Path(__file__).parent / "storage" / "format-1"


class Lowered(Exception):
    pass


def assert_lowers(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


def start(vector):
    return jax.tree.map(lambda own: own[0], walkers(vector, 1))


def point_process(fit):
    rng = np.random.default_rng(0)
    return [(block.kernel, starting_point(block.components, rng), block.data) for block in fit._blocks.values()]


def multilevel(fit):
    problem, at = fit._outlook.problem, jax.tree.map(lambda own: start(own[0]), fit._outlook.posterior.flat)
    files, scales = problem.fitted_layout.place(problem.guess()), start(np.zeros(len(problem.files.coverages)))
    return [
        (
            sweep.Sweep(rounds=2),
            sweep.State(at.kinds, at.amounts, scales, at.closing, files, np.int32(0)),
            problem.data(),
        )
    ]


def activation(fit):
    fitted, x = fit._outlook.fitted, fit._outlook.x
    rows, none = (
        Rows(fitted.tail.claims, fitted.tail.latent, np.ones(len(fitted.tail.owed.log_age))),
        np.zeros((0, 9), bool),
    )
    data = incomplete.Data(Complete(fitted.model, rows, rows), fitted.tail.owed, fitted.shares.best)
    mode, regression = regressions.fit_bernoulli(x, np.arange(9), none, np.arange(9) < 4, 1.0)
    return [
        (incomplete.sweep, incomplete.State(start(fitted.remainder.best), fitted.tail.latent), data),
        (Langevin(regressions.bernoulli_log_posterior), start(mode), regression),
    ]


def copula(fit):
    fitted, claims = fit._outlook.fitted, fit._outlook.claims
    lives = claims.settled.owed.log_age
    bounds = np.array([lives - 0.1, lives])
    data = bayes.Data(fitted.form, fitted.hurdle, claims.x, claims.settled, bounds, claims.open, fitted.shares.best)
    return [
        (
            bayes.sweep,
            bayes.State(
                start(flatten(fitted.best[0])), start(fitted.best[1].ravel()), bayes.Imputed(fit._outlook.start, lives)
            ),
            data,
        )
    ]


@pytest.mark.parametrize("kernels", [point_process, multilevel, activation, copula])
@pytest.mark.slow
def test_a_batch_of_each_models_steps_lowers_for_cuda(kernels):
    for kernel, state, data in kernels(jr.load(KEPT / f"{kernels.__name__.replace('_', '-')}-fit.zip")):
        loop, run = (
            steps.Loop(kernel, lambda state, data: None, 2),
            (np.zeros((2, 2), np.uint32), stack([state] * 2), data, 0, True),
        )
        seals.seal_or_raise((steps.chunk_of_runs, kernel), (state, data))  # or a batch would trace it for every book
        with jax.enable_x64():
            assert_lowers(lambda *own, loop=loop: steps.chunk_of_runs(loop, None, *own), *stack([run] * 2))


@pytest.mark.parametrize(
    "model", ["projection", "point-process", "multilevel", "activation", "copula", "antonio-plat", "odp"]
)
def test_each_models_simulator_lowers_for_cuda(model, monkeypatch):
    def lower(function, static, args):
        assert_lowers(lambda *own: function(*static, *own), *args)
        raise Lowered

    fit = jr.load(KEPT / f"{model}-fit.zip")
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "traceable", lower)
    with pytest.raises(Lowered):
        fit.simulate(2)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_a_gpu_that_is_not_there_gets_a_message(tmp_path):
    rows = synthetic_book("dental", 300, 0).transactions()
    for job in (
        jr.run,
        lambda own, **k: jr.backtest(own, "1985-12-31", **k),
        lambda own, **k: jr.batch(books=own, **k),
    ):
        with pytest.raises(jr.InputError, match=r"finds no GPU[\s\S]*--device cpu"):
            job(rows, device="gpu")
    chosen, default = (jr.run(rows, model="odp", draws=20, device=device) for device in ("cpu", None))
    assert np.array_equal(chosen.cube, default.cube)


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, capsys):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("JAXRESERVE_CACHE", str(tmp_path))
    machine.keep_programs.__wrapped__()
    assert "other users can write" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
