"""Section 4 of Turcotte and Shi: Tables 5 and 6, the findings of Figures 3 and 4, and the speed beside SciPy.

The tables come out when phi is the gamma's coefficient of variation, sigma is the Weibull's shape, the second
coverage's last coefficient is 0.5, and "SE" is the spread over replications divided by the root of the sample size.
"""

import argparse
import itertools
import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.reference import copula as reference
from benchmarks.tables import Tables, show
from jaxreserve.model_parts.regression.severity import Prior
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.copula.likelihood import Form, Rows, Sample
from jaxreserve.models.copula.stages import three_stages
from samplers import stack
from samplers.distributions.families import FAMILIES
from samplers.programs import Stopwatch, bucket, call, cores, in_threads

TRUTH = np.array([[5.0, 2.5, 0.5, 0.2], [4.5, 1.5, 0.5, 0.1], [6.0, 2.0, 0.5, 0.15], [4.5, 0.25, 0.05, 2.0]])
LEVELS = {"low": 0.15, "medium": 0.5, "high": 0.85}
NAMES = [
    *("beta0", "beta1", "beta2", "sigma"),
    *(f"{name}({k})" for k in (1, 2, 3) for name in ("alpha0", "alpha1", "alpha2", "phi")),
    *("theta1T", "theta2T", "theta3T", "theta12", "theta13", "theta23"),
]
# The published standard errors in ten-thousandths, for low, medium and high dependence.
PUBLISHED = {
    500: "13 13 15, 20 24 21, 10 11 10, 35 37 36, 5 6 5, 8 8 8, 4 5 4, 3 3 3, 3 3 2, 4 4 4, 2 2 2, 1 2 2, 4 4 4, "
    "6 7 6, 3 3 3, 2 2 2, 22 16 7, 20 16 6, 21 17 5, 21 17 6, 18 16 6, 19 17 6",
    1000: "7 7 7, 11 10 11, 5 5 5, 15 14 18, 3 3 3, 5 4 4, 2 2 2, 2 1 1, 1 1 1, 2 2 2, 1 1 1, 1 1 1, 2 2 2, 3 3 3, "
    "2 1 1, 1 1 1, 10 8 3, 9 8 3, 12 8 3, 11 8 3, 10 7 3, 9 8 3",
}


def as_sample(book: reference.Book, room: int = 0) -> Sample:
    """With priors too wide to matter. The open claims are padded to ``room``, so that books can be stacked."""
    size, log_value = len(book.x), np.log(book.value.T)
    rows = Rows(np.arange(size, dtype=np.int32), log_value, np.ones(log_value.shape, bool), 1.0 * ~book.is_open)
    censored = jax.tree.map(
        lambda own: padded(own[..., book.is_open], max(room, book.is_open.sum())), rows._replace(weight=np.ones(size))
    )
    families = np.array([FAMILIES.index(name) for name in ("gamma", "gamma", "gamma", "weibull")], np.int32)
    form = Form(families, None, Prior(np.zeros((4, 6)), np.full((4, 6), 1e3)), np.float64(1e3), np.ones(2))
    return Sample(form, book.x.T, rows, censored)


def _mapped(samples: Sample) -> Any:
    return jax.vmap(three_stages)(samples)


def as_published(found: Any) -> np.ndarray:
    margins, matrix = found.margins[..., :4].copy(), found.correlation
    margins[..., 3] = np.exp(margins[..., 3] * [1, 1, 1, -1])
    margins = np.roll(margins, 1, axis=-2).reshape(*margins.shape[:-2], -1)
    return np.concatenate([margins, matrix[..., :3, 3], matrix[..., *np.triu_indices(3, 1)]], axis=-1)


def replications(count: int, batch: int = 10) -> tuple[pd.DataFrame, dict[str, float]]:
    watch, rows, steepest = Stopwatch(), [], 0.0
    for (size, published), (number, (level, r)) in itertools.product(PUBLISHED.items(), enumerate(LEVELS.items())):
        rng = np.random.default_rng((size, number))
        books = [reference.simulate(rng, size, -r, r, TRUTH)[0] for _ in range(count)]
        samples = [as_sample(book, bucket(size // 8)) for book in books]
        batches = [stack(samples[first : first + batch]) for first in range(0, count, batch)]
        found = list(in_threads(lambda own: call(_mapped, own), batches, cores()))
        estimates, steepest = (
            np.concatenate([as_published(own) for own, _ in found]),
            max(steepest, *(s.max() for _, s in found)),
        )
        truth = np.concatenate([np.roll(TRUTH, 1, axis=0).ravel(), [-r] * 3, [r] * 3])
        figures = {"bias": np.abs(estimates.mean(axis=0) - truth), "se": estimates.std(axis=0, ddof=1) / np.sqrt(size)}
        paper = [int(own.split()[number]) / 1e4 for own in published.split(",")]
        rows.append(pd.DataFrame({"size": size, "dependence": level, "parameter": NAMES, "paper": paper} | figures))
    return pd.concat(rows), {"compile": watch.compiling, "seconds": watch.running, "steepest slope": steepest}


def dependence_findings() -> pd.DataFrame:
    """The open claims' total ultimate in a book of 2,500, with the dependence and wrongly without it.

    Three coverages cannot all have a correlation of -0.5, so -0.45 stands for it.
    """
    rows = []
    for figure, with_time, between in ((3, -0.5, 0), (3, 0.5, 0), (4, 0, -0.45), (4, 0, 0.5)):
        book, whole = reference.simulate(np.random.default_rng(figure), 2500, with_time, between, TRUTH)
        start = 1095 - np.where(
            book.is_open, book.value[:, -1], whole[:, -1] + (1095 - whole[:, -1]) * np.linspace(0, 1, 2500)
        )
        table = {
            "claim_id": np.arange(2500),
            "occurrence_date": start,
            "close_date": np.where(book.is_open, np.nan, start + whole[:, -1]),
        }
        frame = pd.DataFrame(table | dict(zip(["x1", "x2", *"abc"], [*book.x.T[1:], *book.value.T[:3]], strict=True)))
        read = jr.read(
            frame, time_unit="day", extract_date=1095, covariates=["x1", "x2"], paid={name: name for name in "abc"}
        )
        row = {"figure": figure, "with time": with_time, "between": between, "actual": whole[book.is_open, :3].sum()}
        for name, on in (("dependent", True), ("independent", False)):
            settings = {"family": "gamma", "time_family": "weibull", "parameter_risk": False, "coefficient_sd": 10}
            model = jr.Copula(open_claims="truncation", time_dependence=on, coverage_dependence=on, **settings)
            total = model.fit(read).predict_open(2000).draws["total"] + book.value[book.is_open, :3].sum()
            row |= {f"mean, {name}": total.mean(), f"sd, {name}": total.std()}
        rows.append(row)
    return pd.DataFrame(rows)


def beside_scipy(sizes: tuple[int, ...] = (1000, 20_000)) -> pd.DataFrame:
    rows = []
    for size in sizes:
        book = reference.simulate(np.random.default_rng(0), size, -0.5, 0.5, TRUTH)[0]
        sample, watch = as_sample(book), Stopwatch()
        found = call(three_stages, sample, thorough=True)[0]
        row, seconds = {"claims": size, "compile": watch.compiling}, {}
        for name, fit in (
            ("ours", lambda own=sample: call(three_stages, own, thorough=True)),
            ("SciPy", lambda own=book: reference.three_stages(own)),
        ):
            times = []
            for _ in range(5):
                start = time.perf_counter()
                result = fit()
                times.append(time.perf_counter() - start)
            seconds[name] = min(times)
        gap = max(np.abs(found.margins[:, :4] - result[0]).max(), np.abs(found.partial - result[2]).max())
        rows.append(row | seconds | {"times faster": seconds["SciPy"] / seconds["ours"], "largest gap": gap})
    return pd.DataFrame(rows)


def replicated(quick: bool, count: int = 100) -> Tables:
    table, cost = replications(10 if quick else count)
    cells = table.assign(
        cell=[f"{row.bias * 1e4:.0f}, {row.se * 1e4:.0f} ({row.paper * 1e4:.0f})" for row in table.itertuples()],
        case=table["size"].astype(str) + ", " + table["dependence"],
    )
    overall = pd.DataFrame([{"our SE over the paper's, median": (table["se"] / table["paper"]).median()} | cost])
    return {"": cells.pivot_table("cell", "parameter", "case", "first", sort=False).reset_index(), "In all": overall}


def dependence(quick: bool) -> Tables:
    return {"": dependence_findings()}


def speed(quick: bool) -> Tables:
    return {"": beside_scipy((1000,) if quick else (1000, 20_000))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"tables": lambda quick: replicated(quick, options.replications), "figures": dependence, "speed": speed}
    parser.add_argument("--part", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--replications", type=int, default=100)
    options = parser.parse_args()
    for name in options.part:
        show(parts[name](False))


if __name__ == "__main__":
    main()
