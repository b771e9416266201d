"""The first period's pattern regression, beside statsmodels' MNLogit on the same matrix.

Both start from the intercepts alone and end with standard errors. statsmodels gets whichever of its optimisers first
comes within 1 of the best log-likelihood on a tenth of the claims.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import MNLogit

import jaxreserve as jr
from benchmarks.tables import Tables
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.models.activation import regressions
from jaxreserve.models.activation.periods import by_period
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.programs import Stopwatch


class Reached(Exception):
    pass


def patterns(claims: int) -> tuple[Any, Any, Any]:
    made = synthetic_book("activation-patterns", claims, 0)
    files = read_files(jr.read(made.transactions(), covariates=list(made.covariates)))
    x, row = Design.learn(files.covariates, list(made.covariates), "").collapsed(files.covariates, [])
    codes = pd.Series((1 << np.arange(4)) @ by_period(files, "year").active(1))
    return x, row, codes.value_counts().index.get_indexer(codes)


def ours(x: Any, row: Any, pattern: Any) -> tuple[float, dict[str, float]]:
    count, watch = pattern.max() + 1, Stopwatch()
    found, data = regressions.fit_patterns(x, row, np.full(len(row), count), pattern, np.zeros((count, count + 1)), 1.0)
    return found.log_density - data.prior.log_density(found.mode), {
        "compile": watch.compiling,
        "seconds": watch.running,
    }


def theirs(x: Any, pattern: Any, method: str, goal: float, most_seconds: float = np.inf) -> float:
    """Seconds until the log-likelihood passes ``goal``, not counting the looks at it; then one Hessian."""
    start, looking, counts = time.perf_counter(), 0.0, np.bincount(pattern)
    model, first = MNLogit(pattern, x), np.outer(np.log(counts[1:] / counts[0]), np.arange(x.shape[1]) == 0).ravel()

    def look(position: Any) -> None:
        nonlocal looking
        began = time.perf_counter()
        done = model.loglike(position) >= goal or began - start - looking > most_seconds
        looking += time.perf_counter() - began
        if done:
            model.hessian(position)
            raise Reached

    with warnings.catch_warnings(action="ignore"):
        try:
            model.fit(first, method=method, maxiter=5000, disp=False, callback=look)
        except Reached:
            return time.perf_counter() - start - looking
    return np.inf


def compare(claims: int) -> dict[str, Any]:
    x, row, pattern = patterns(claims)
    some = pd.Series(pattern[::10])
    some = some.value_counts().index.get_indexer(some)
    goal, trials = ours(x, row[::10], some)[0] - 1, dict[str, float]()
    for method in ("newton", "lbfgs"):
        trials[method] = theirs(x.T[row[::10]], some, method, goal, min(trials.values(), default=np.inf))
    best, (value, cost) = min(trials, key=trials.__getitem__), ours(x, row, pattern)
    seconds = theirs(x.T[row], pattern, best, value - 1)
    shape = {"claims": claims, "distinct rows": x.shape[1], "columns": len(x), "patterns": pattern.max() + 1}
    return shape | cost | {"optimiser": best, "MNLogit": seconds, "times faster": seconds / cost["seconds"]}


def tables(quick: bool) -> Tables:
    return {"": pd.DataFrame([compare(30_000 if quick else 650_000)])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, default=650_000)
    print(pd.Series(compare(parser.parse_args().claims)).to_string())


if __name__ == "__main__":
    main()
