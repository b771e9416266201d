"""The sweep leaves joint draws of parameters and data invariant, and finds NumPyro's posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxreserve as jr
from benchmarks.reference import multilevel as reference
from jaxreserve.model_parts.regression.design import NUMBER, ONE, Slots, columns
from jaxreserve.model_parts.ultimates import closing, shares
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.models.multilevel import amounts, kinds, missing
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Missing, Open, Part, Structure, Turns
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.models.multilevel.sweep import Data, State, Sweep
from jaxreserve.models.multilevel.transitions import Transitions
from jaxreserve.synthetic.accident_benefits import _skewed
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers import Correlation, diagnose, stack, walkers
from samplers.distributions import streams
from samplers.distributions.copulas import Groups
from samplers.optimize import Laplace

REPLICATES, STEPS, FILES = 2500, 12, 6
ACCIDENT = np.array([0, 0, 0, 1, 2, 3])  # two further claimants, then the first of each accident
MASKS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool)  # medical and expenses
SIZES = np.array([0.0, 1.5, -4.0, 4.0])
FAMILY = amounts.Family.of(MultilevelSettings(), 6.0, 2, 2, 3)._replace(prior_sd=np.array([0.7, 0.7]))
KINDS = kinds.Kinds(MASKS, np.zeros((2, 1)), np.ones((2, 2)))
STRUCTURE = Structure(KINDS, FAMILY, Slots(np.zeros((1, 2), np.int32), np.array([[ONE, NUMBER]], np.int32)), SIZES)
CLOSING_SD = closing.prior_sd(11)
CLOSING_SD[0] = 1.0


def share_chances():
    """Large ultimates and early stages have paid less."""
    size, kind, life, stage = np.indices((2 * shares.SIZES, shares.CLASSES, shares.LIVES, shares.STAGES))
    tilt = kind / 15 * ((size % shares.SIZES - 12) / 3 - (stage - 8) / 2 + life / 3)
    return special.softmax(tilt + 1.5 * np.isin(kind, [shares.ALL, shares.NOTHING]), axis=1)


WIDTHS = np.array([1, *shares._WIDTHS, 1])
SHARES = shares.Shares(
    np.log(share_chances() / WIDTHS[:, None, None]).astype(np.float32).ravel(),
    np.array([[-3.0] * 2, [3.0] * 2]),
    np.array([-2.0, 2.0]),
)


def parameters(rng):
    covariance = stats.invwishart(FAMILY.degrees, FAMILY.centre).rvs(random_state=rng)
    scales = np.sqrt(np.diag(covariance))
    between = next(g for g in iter(lambda: 2 * rng.beta(8, 4) - 1, None) if g > -0.5)
    own = {
        "beta": rng.normal(0, 0.7, (2, 2)),
        "sd": rng.gamma(4, 1 / 4.5, 2) ** -0.5,
        "skew": rng.gamma(10, 0.1, 2),
        "within": covariance / np.outer(scales, scales),
    }
    free = [own["beta"].ravel(), np.log(own["sd"]), np.log(own["skew"]), Correlation(2).free(own["within"])]
    return own, between, np.concatenate([*free, [special.logit((between + 0.5) / 1.5)]]), np.log(scales)


def paid_shares(rng, log_amount, log_age, log_life):
    cell = SHARES.cell(np.arange(2)[:, None], 0, log_amount) + SHARES.place(log_age, log_life)
    chances = np.exp(SHARES.table[cell[..., None] + np.arange(shares.CLASSES) * 96]) * WIDTHS
    kind = np.minimum((chances.cumsum(axis=-1) < rng.random((2, FILES, 1))).sum(axis=-1), shares.NOTHING)
    top = np.append(1.0, 1 - np.cumsum(np.append(0, shares._WIDTHS)))
    return np.where(
        kind == shares.ALL,
        1.0,
        np.where(kind == shares.NOTHING, 0.0, top[kind] - WIDTHS[kind] * rng.random(kind.shape)),
    )


def joint_draw(rng, paid_share):
    (own, between, position, log_scales), of_kinds = parameters(rng), rng.normal(0, KINDS.all_prior_sd())
    values, unknown = 1.0 * (rng.random((1, FILES)) < 0.4), rng.random((1, FILES)) < 0.5
    x = np.vstack([np.ones(FILES), values])
    kind = rng.random(FILES) < special.expit(of_kinds[:2] @ x)
    pattern = (2 * kind + (rng.random(FILES) < special.expit(of_kinds[2:4] @ x + of_kinds[4] * kind))).astype(np.int32)
    same = ACCIDENT[:, None] == ACCIDENT
    z = np.linalg.cholesky(
        np.kron(own["within"], between * same + (1 - between) * np.eye(FILES))
    ) @ rng.standard_normal(12)
    z = z.reshape(2, FILES) / np.sqrt(rng.chisquare(6, 4) / 6)[ACCIDENT]
    y = own["beta"] @ x + own["sd"][:, None] * _skewed(special.stdtr(6, -z), own["skew"][:, None])

    of_lives, present = rng.normal(0, CLOSING_SD), MASKS[:, pattern]
    nil = pattern == 0
    size = np.clip(np.log((np.exp(y) * present).sum(axis=0) + nil), -4, 4) / 1.5
    mean = of_lives[:2] @ x + of_lives[2:4] @ present + of_lives[4:7] @ [size, size**2, nil]
    spread = np.exp(of_lives[7] + of_lives[8] * size + of_lives[9] * nil)
    log_life, log_age = mean + spread * _skewed(rng.random(FILES), np.exp(of_lives[10])), rng.normal(-0.5, 1, FILES)
    if paid_share:
        is_open, share = log_life > log_age, paid_shares(rng, y, log_age, log_life) * present
        owed = Owed(np.exp(y) * share, share > 0, np.where(share > 0, y + np.log(share + (share == 0)), 0.0), log_age)
    else:
        bound = rng.normal(-1, 1, y.shape)
        is_open, owed = (
            (~present | (y > bound)).all(axis=0),
            Owed(np.exp(bound) * present, present, bound * present, log_age),
        )
    rank = np.where(is_open, (np.tril(same) @ (is_open * 1)) - 1, -1).astype(np.int32)
    turns = Turns(rank, np.maximum(same @ (is_open * 1), 1).astype(np.int32))
    facts = Open(owed, pattern, None if paid_share else Transitions(*np.zeros((3, FILES))), turns)
    return (of_kinds, position, log_scales, of_lives), Completed(values, pattern, y, log_life), facts, unknown


def statistics(positions, files, book, paid_share):
    x = columns(STRUCTURE.slots, files.values)
    present = jnp.asarray(MASKS)[:, files.pattern]
    structure = jax.tree.map(jnp.asarray, STRUCTURE)
    fits = [
        book.amounts(structure, files, x, None).log_likelihood(structure.family.parameters(positions[1])).sum(),
        structure.kinds.log_likelihood(positions[0], x, book.lead, files.pattern).sum(),
        files.values.sum(),
        files.pattern.sum(),
        jnp.sum(files.log_amount * present),
        jnp.sum(
            present
            * book.open.owed.has_paid
            * (files.log_amount - book.open.owed.log_paid)
            * (book.open.turns.rank >= 0)
        ),
    ]
    lives = (
        [book.lives(structure, files, x).terms(positions[3]).sum(), *files.log_life[:2], *positions[3]]
        if paid_share
        else []
    )
    return jnp.array([*fits, *lives, *positions[0], *positions[1], *positions[2]])


def books(seed, paid_share):
    rng = np.random.default_rng(seed)
    positions, files, facts, unknown = stack([joint_draw(rng, paid_share) for _ in range(REPLICATES)])

    def tiled(tree):
        return jax.tree.map(lambda own: np.broadcast_to(own, (REPLICATES, *np.shape(own))), tree)

    priors = tiled((missing.Choice(np.array([0.0, 1.0]), np.full((1, FILES), 0.6)),))
    fixed = tiled(
        (Groups(np.zeros(2, np.int32), np.zeros(2)), np.zeros(FILES), None, np.zeros(FILES, np.int32), np.ones(FILES))
    )
    return positions, files, Accidents(*fixed, Missing(unknown, priors), facts)


@pytest.mark.long
@pytest.mark.parametrize("paid_share", [False, True], ids=["censored", "paid-share"])
def test_the_sweep_is_invariant_and_its_broken_twins_are_not(paid_share, monkeypatch):
    monkeypatch.setattr(closing, "prior_sd", lambda size: CLOSING_SD)  # or nearly every file would be open, or none
    steps = [0.6 * KINDS.all_prior_sd(), np.full(10, 0.2), np.full(2, 0.3), 0.1 * CLOSING_SD]

    def chain(key, starts, files, book, structure, table):
        part = Part(jnp.arange(FILES), jnp.where(book.open.turns.rank >= 0, jnp.arange(FILES), -1))
        data = Data(structure, book._replace(open=None), book, part, table)
        state = State(*starts[:3], starts[3] if paid_share else None, files, jnp.int32(0))
        state = jax.lax.fori_loop(0, STEPS, lambda n, s: Sweep()(streams.fold_in(key, n), s, data)[0], state)
        return [own and own.position for own in state[:4]], state.files

    with jax.enable_x64():
        (positions, files, book), keys = books(1, paid_share), streams.split(jax.random.key(0), REPLICATES)
        starts = [
            walkers(Laplace(0 * step, np.diag(step), 0.0, True), REPLICATES)._replace(position=own)
            for step, own in zip(steps, positions, strict=True)
        ]
        run = jax.jit(jax.vmap(chain, (0, 0, 0, 0, None, None)))
        measure = jax.jit(jax.vmap(lambda *own: statistics(*own, paid_share)))
        before, fresh = np.asarray(measure(positions, files, book)), np.asarray(measure(*books(2, paid_share)))

        def p_value(told=book, structure=STRUCTURE, table=SHARES if paid_share else None):
            after = np.asarray(measure(*run(keys, starts, files, told, structure, table), book))
            moved = (after != before).mean(axis=0)
            assert np.delete(moved, 3).min() > 0.3, "some block hardly moved"
            assert (moved[3] > 0.1) == paid_share
            return len(after.T) * min(
                stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(after.T, fresh.T, strict=True)
            )

        assert p_value() > 1e-3
        if paid_share:
            assert p_value(table=SHARES._replace(table=0 * SHARES.table)) < 1e-6
        else:
            prior = book.missing.priors[0]
            twin = book.missing._replace(priors=(prior._replace(cumulative=prior.cumulative / 2),))
            assert p_value(book._replace(missing=twin)) < 1e-6
            assert p_value(structure=STRUCTURE._replace(family=FAMILY._replace(degrees=FAMILY.degrees + 4))) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("incomplete", [False, True], ids=["closed", "missing and censored"])
def test_the_posterior_matches_numpyro(incomplete):
    made = synthetic_book("accident-benefits", 400, 5)
    rows = made.transactions(with_future=True)
    rows = rows[(rows["claimant_id"] <= 3)].assign(
        coverage=rows["coverage"].astype("str").replace("caregiver", "income")
    )
    if incomplete:
        unfinished = rows["close_date"] > made.valuation_date
        rows = rows.assign(close_date=rows["close_date"].mask(unfinished))
    names = ["reform", "pain" if incomplete else "injuries"]
    model = jr.Multilevel(treatment="censored", covariates=names, degrees_of_freedom=10, samples=2500, ibnr=False)
    fit = model.fit(jr.read(rows, covariates=names))
    problem, draws = fit._outlook.problem, fit._outlook.posterior.draws
    x, gaps = columns(problem.design.slots, problem.values).T.astype(float), np.flatnonzero(np.isnan(problem.values[1]))
    assert (len(gaps) > 150) == (problem.files.is_open.sum() > 40) == incomplete

    with jax.enable_x64():
        prior = problem.covariate_models[1].prior(problem.values) if incomplete else None
        unknown = prior and (gaps, 2, prior.mean[gaps], prior.sd, prior.span)
        arguments = (x, unknown, problem.pattern // 2, problem.pattern % 2, problem.structure.kinds.prior_sd)
        mcmc = MCMC(
            NUTS(lambda: reference.whole(*arguments, *reference.amount_arguments(problem))),
            num_warmup=400,
            num_samples=3000,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0))
        own = jax.jit(jax.vmap(jax.vmap(problem.structure.family.parameters)))(draws.amounts)
    found = mcmc.get_samples(True)
    theirs = [found[name] for name in ("by_type", "by_column", "alpha", "beta", "sigma", "xi", "gamma")]
    ours = [draws.kinds, own.coefficients, own.sd, own.skew, own.between]
    ours, theirs = (
        np.concatenate(
            [np.reshape(part, (*part.shape[:2], -1)) for part in [*parts, within[..., *np.tril_indices(3, -1)]]],
            axis=-1,
        )
        for parts, within in ((ours, own.within), (theirs, found["within"]))
    )
    sd = theirs.std(axis=(0, 1))
    error = sd * np.sqrt(1 / diagnose(ours).ess + 1 / diagnose(theirs).ess)
    assert fit.diagnostics["converged"]
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
    assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)


@pytest.mark.long
def test_the_posterior_given_lives_matches_numpyro():
    rows = synthetic_book("accident-benefits", 400, 5).transactions(with_future=True)
    rows = rows[rows["claimant_id"] <= 3].assign(coverage=rows["coverage"].astype("str").replace("caregiver", "income"))
    model = jr.Multilevel(covariates=["reform"], degrees_of_freedom=10, samples=2500, ibnr=False)
    fit = model.fit(jr.read(rows, covariates=["reform"]))
    problem = fit._outlook.problem
    draws = fit._outlook.posterior.draws
    assert not problem.files.is_open.any()

    log_life = np.log(problem.files.life)
    knots = problem.structure.spline.knots
    bends = 0.5 * np.maximum(log_life - knots[:, None], 0)
    x = np.vstack([columns(problem.design.slots, problem.values), log_life - knots[0], bends]).T
    held = np.minimum(log_life, knots[-1])
    *amount_arguments, prior = reference.amount_arguments(problem)
    prior["spread_columns"] = 0.2 * (np.vstack([held, np.maximum(held, knots[:3, None])]) - knots[-1])
    of_kinds = (problem.pattern // 2, problem.pattern % 2, problem.structure.kinds.prior_sd)
    with jax.enable_x64():
        kernel = NUTS(lambda: reference.whole(x, None, *of_kinds, *amount_arguments, prior))
        mcmc = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        natural = jax.jit(jax.vmap(jax.vmap(problem.structure.family.parameters)))(draws.amounts)

    def joined(parts):
        return np.concatenate([np.reshape(part, (*part.shape[:2], -1)) for part in parts], axis=-1)

    found = mcmc.get_samples(True)
    theirs = joined(found[name] for name in ("by_type", "by_column", "alpha", "beta", "sigma", "xi", "by_life"))
    ours = joined([draws.kinds, natural.coefficients, natural.sd, natural.skew, natural.spread_by_life])
    sd = theirs.std(axis=(0, 1))
    error = sd * np.sqrt(1 / diagnose(ours).ess + 1 / diagnose(theirs).ess)
    assert fit.diagnostics["converged"]
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
    assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)
