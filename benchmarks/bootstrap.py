"""10,000 draws of the over-dispersed Poisson bootstrap: ours beside chainladder-python, from a triangle in memory."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import chainladder as cl
import numpy as np
import pandas as pd

import jaxreserve as jr
from benchmarks.tables import Tables, show

DRAWS = 10_000


def made_up_triangle(size: int) -> pd.DataFrame:
    origin, age = np.nonzero(np.add.outer(np.arange(size), np.arange(size)) < size)
    expected = 1e6 * 1.03**origin * (age + 1) * np.exp(-age / 4) / 16
    cells = pd.DataFrame({"origin": 1981 + origin, "development": 1981 + origin + age})
    return cells.assign(values=pd.Series(np.random.default_rng(0).gamma(expected / 500, 500)).groupby(origin).cumsum())


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(name: str, cells: pd.DataFrame, repeats: int) -> dict[str, Any]:
    book = jr.read(cells)
    triangle = cl.Triangle(cells, "origin", "development", ["values"], cumulative=True)

    def ours(view: jr.Portfolio = book) -> jr.Reserve:
        return jr.OverdispersedPoisson().fit(view).simulate(DRAWS)

    def theirs(hat: bool) -> Any:
        samples = cl.BootstrapODPSample(n_sims=DRAWS, hat_adj=hat, random_state=0).fit_transform(triangle)
        return np.nansum(cl.Chainladder().fit(samples).ibnr_.values, axis=(1, 2, 3))

    compiling = ours().to_dict()["seconds"]["compile"]
    seconds, total = best_of(5, lambda: ours().draws()["total"])
    peer_seconds, peer = min(
        (best_of(repeats, lambda hat=hat: theirs(hat)) for hat in (False, True)), key=lambda r: r[0]
    )
    earlier = [f"{cells['development'].max() - back}-12-31" for back in (1, 2, 3)]
    return {
        "triangle": name,
        "compile": compiling,
        "ours": seconds,
        "chainladder": peer_seconds,
        "times faster": peer_seconds / seconds,
        "mean ratio": total.mean() / peer.mean(),
        "sd ratio": total.std() / peer.std(),
        "compile, 3 more dates": sum(ours(book.as_of(date)).to_dict()["seconds"]["compile"] for date in earlier),
    }


def tables(quick: bool) -> Tables:
    warnings.simplefilter("ignore")
    genins = pd.read_csv(Path(cl.__file__).parent / "utils" / "data" / "genins.csv")
    cases = [("GenIns", genins, 3), ("40 x 40", made_up_triangle(40), 1)][: 1 if quick else 2]
    return {"": pd.DataFrame([compare(*case) for case in cases])}


if __name__ == "__main__":
    show(tables(False))
