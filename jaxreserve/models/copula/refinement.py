"""What follows the stages in a likelihood fit: climbs on the full likelihood, the covariance, and draws from it."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.regression.estimates import normal_draws
from jaxreserve.models.copula.estimation import FEWEST_EM_STEPS, Estimation, repaired
from jaxreserve.models.copula.fitted import Fitted
from jaxreserve.models.copula.likelihood import Form, flatten, log_posterior
from jaxreserve.models.copula.standard_errors import Stage, covariance_root, involved, stacked, unstacked
from jaxreserve.seeds import Stream
from samplers.optimize import Laplace, find_mode, inverse_root
from samplers.programs import call

TOLERANCE = 0.03  # of a search for the mode of the full likelihood
RIDGE = 1e-2  # is added to a block's precision, which is zero for a parameter that is switched off


class _Blocks(NamedTuple):
    """The places, in ``stacked``, of the parameters that each stage estimates."""

    time: Ints
    coverages: list[Ints]  # each margin, and last its correlation with the time
    pairs: Ints

    @classmethod
    def of(cls, estimation: Estimation) -> "_Blocks":
        width = estimation.margin_size
        first_correlation = (estimation.coverages + 1) * width
        *margins, time = np.arange(first_correlation).reshape(-1, width)
        coverages = [np.append(margin, first_correlation + number) for number, margin in enumerate(margins)]
        pairs = np.arange(first_correlation + estimation.coverages, len(stacked(estimation.parameters)))
        return cls(time, coverages, pairs)


def _separate_stages(estimation: Estimation, blocks: _Blocks, pairwise: bool) -> list[Stage]:
    """Describe the three stages' estimating equations. The last is by pairs, or else on the full likelihood."""
    time = estimation.time
    sample = estimation.sample
    curvatures = estimation.each_coverage(estimation.curvature)
    stages = [Stage((time,), blocks.time, estimation.censored, estimation.curvature(time))]
    for coverage, block in enumerate(blocks.coverages):
        stages.append(Stage((coverage, time), block, sample, curvatures[coverage]))
    if not (len(blocks.pairs) and estimation.settings.coverage_dependence):
        return stages
    if pairwise:
        pairs = itertools.combinations(range(estimation.coverages), 2)
        for pair, block in zip(pairs, blocks.pairs[:, None], strict=True):
            stages.append(Stage((*pair, time), block, sample, None))
    else:
        stages.append(Stage(tuple(range(time + 1)), blocks.pairs, sample, None))
    return stages


def _joint_stage(estimation: Estimation) -> Stage:
    """Describe the estimating equations of the full likelihood, in all parameters."""
    coordinates = tuple(range(estimation.time + 1))
    return Stage(coordinates, involved(estimation.parameters, coordinates), estimation.sample, None)


def _root(estimation: Estimation, blocks: _Blocks, stages: list[Stage]) -> Floats:
    """Compute a root of the covariance of estimates that solve these stages' equations."""
    switched_off = []
    if not estimation.settings.time_dependence:
        switched_off += [block[-1] for block in blocks.coverages]
    if not estimation.settings.coverage_dependence:
        switched_off += list(blocks.pairs)
    closed = len(estimation.claims.closed.row)
    unfinished = len(estimation.claims.open.row)
    return covariance_root(estimation.parameters, stages, closed, unfinished, np.array(switched_off, np.intp))


def _passes(estimation: Estimation, blocks: _Blocks) -> list[list[Ints]]:
    """List the passes over the full likelihood that the settings ask for, each as the blocks that it climbs in turn."""
    settings = estimation.settings
    stage_by_stage = [blocks.time, *blocks.coverages, blocks.pairs]
    passes = [[blocks.pairs]] if settings.last_stage == "full" else []
    passes += [stage_by_stage] * settings.iterations
    if settings.method == "full":
        all_at_once = [np.concatenate(stage_by_stage)]
        passes += [all_at_once] * (FEWEST_EM_STEPS if estimation.shares else 1)
    return passes


def _maximise(estimation: Estimation, block: Ints, precision: Floats) -> None:
    """Climb the full likelihood in one block of parameters, with the rest held."""
    within = np.ix_(block, block)
    axes = np.zeros(precision.shape)  # square, so that every block shares one program
    axes[within] = inverse_root(precision[within] + RIDGE * np.eye(len(block)))
    start = flatten(estimation.parameters)
    laplace = find_mode(log_posterior, start, estimation.sample, scale=axes, tolerance=TOLERANCE, rounds=0)
    estimation.move_to(call(Form.parameters, estimation.form, laplace.mode))


def refine(estimation: Estimation) -> Floats:
    """Improve the stages' estimates on the full likelihood, as far as the settings ask.

    Args:
        estimation: One that has been run. Its estimates are replaced.

    Returns:
        A root of the estimates' covariance, in the order of ``stacked``.
    """
    blocks = _Blocks.of(estimation)
    root = _root(estimation, blocks, _separate_stages(estimation, blocks, pairwise=True))
    passes = _passes(estimation, blocks)
    if not passes:
        return root

    precision = np.asarray(np.linalg.pinv(root @ root.T), float)
    for number, climbs in enumerate(passes):
        if estimation.shares and number > 0:
            estimation.impute()
        for block in climbs:
            if len(block):
                _maximise(estimation, block, precision)

    if estimation.settings.method == "full" or estimation.settings.iterations > 0:
        return _root(estimation, blocks, [_joint_stage(estimation)])
    return _root(estimation, blocks, _separate_stages(estimation, blocks, pairwise=False))


def normal_fit(estimation: Estimation, root: Floats) -> Fitted:
    """Finish a likelihood fit, with draws from the estimates' normal approximation.

    Args:
        estimation: One that has been run and refined.
        root: What ``refine`` returned.

    Returns:
        The estimates and their draws.
    """
    rng = estimation.fitting.seeds.generator(Stream.PARAMETERS)
    best = estimation.parameters
    approximation = Laplace(mode=stacked(best), factor=root, log_density=0.0, converged=True)
    draws = unstacked(normal_draws(approximation, rng).draws, best)
    draws = draws._replace(partial=repaired(np.asarray(draws.partial)))
    hurdle = estimation.hurdle
    paying_draws = normal_draws(estimation.paying, rng).draws
    return Fitted(
        form=estimation.form,
        hurdle=hurdle,
        shares=estimation.shares,
        best=(best, hurdle.coefficients(estimation.paying.mode)),
        draws=(draws, hurdle.coefficients(paying_draws)),
        baseline=estimation.baseline,
    )
