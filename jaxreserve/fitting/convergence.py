"""How a model's chains went, gathered over its independent blocks."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.reserve.provenance import Diagnostics
from samplers import Samples

TRACED_BLOCKS = 4  # the report plots the chains of so many blocks, the worst first
TRACED_DRAWS = 100  # of each chain

# What the engine's fatal problems mean to an actuary. Its own remedies are for those who write kernels.
_TROUBLES = {
    "stuck": "never moved, or hardly ever",
    "not finite": "became undefined",
    "nan ratios": "often could not be evaluated",
    "divergences": "often diverged",
}


class _Row(NamedTuple):
    block: str
    chains: int
    steps: int
    max_rhat: float
    min_ess: float
    converged: bool
    min_tail_ess: float


def _counts_nan_ratios(info: object) -> bool:
    return hasattr(info, "nan_ratios")


def _not_converged(name: str, run: Samples) -> str:
    """Say why the chains of a named block have failed, and what to try."""
    diagnostics = run.diagnostics
    assert diagnostics is not None
    opening = (
        f"The chains for {name} have not converged after {run.steps:,} steps (R-hat {diagnostics.max_rhat:.3f}, "
        f"ESS {diagnostics.min_ess:.0f}, tail ESS {diagnostics.min_tail_ess:.0f})."
    )
    troubles = [
        f"The update of '{problem.name}' {_TROUBLES[problem.kind]}."
        for problem in run.problems
        if problem.fatal and problem.kind in _TROUBLES
    ]
    if not troubles:
        return f"{opening} Raise max_steps, or use fewer factors or covariates."
    remedy = "Raise warmup, look for extreme values in the data, or use fewer factors or covariates."
    return " ".join([opening, *dict.fromkeys(troubles), remedy])


def sampler_warnings(name: str, run: Samples) -> list[str]:
    """Word what went wrong in the chains of a named block, for the user."""
    warnings = []
    if run.diagnostics and not run.diagnostics.converged:
        warnings.append(_not_converged(name, run))
    infos = filter(_counts_nan_ratios, jax.tree.leaves(run.info, is_leaf=_counts_nan_ratios))
    failures = sum(info.nan_ratios.sum() for info in infos) * run.steps
    if failures >= 0.5:
        warnings.append(f"About {failures:,.0f} proposals for {name} could not be evaluated, and were rejected.")
    if any(problem.kind == "divergences" and not problem.fatal for problem in run.problems):
        warnings.append(f"A few paths of the chains for {name} diverged, so the draws may miss a narrow region.")
    return warnings


class Convergence:
    """The diagnostics and thinned traces of each block that a fit has sampled."""

    def __init__(self) -> None:
        self._rows: list[_Row] = []
        self._traces: dict[str, Floats] = {}

    def add(self, name: str, run: Samples, log_density: Floats) -> None:
        """Take in one monitored block, with its log density as (chains, draws)."""
        diagnostics = run.diagnostics
        assert diagnostics is not None
        chains, draws = log_density.shape
        row = _Row(
            block=name,
            chains=chains,
            steps=run.steps,
            max_rhat=diagnostics.max_rhat,
            min_ess=diagnostics.min_ess,
            converged=diagnostics.converged,
            min_tail_ess=diagnostics.min_tail_ess,
        )
        self._rows.append(row)
        self._traces[name] = log_density[:, :: math.ceil(draws / TRACED_DRAWS)]

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst over all blocks. A fit with none has converged."""
        return Diagnostics(
            converged=all(row.converged for row in self._rows),
            max_rhat=max((row.max_rhat for row in self._rows), default=None),
            min_ess=min((row.min_ess for row in self._rows), default=None),
        )

    def _trace(self, name: str) -> pd.DataFrame:
        log_density = self._traces[name]
        chain, draw = np.indices(log_density.shape).reshape(2, -1)
        return pd.DataFrame({"block": name, "chain": chain, "draw": draw, "log_density": log_density.ravel()})

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """``convergence``, with a row per block, and the ``traces`` of those that mixed worst."""
        if not self._rows:
            return {}
        table = pd.DataFrame(self._rows).sort_values(["min_ess", "block"], ignore_index=True)
        traces = [self._trace(name) for name in table["block"][:TRACED_BLOCKS]]
        return {"convergence": table, "traces": pd.concat(traces, ignore_index=True)}
