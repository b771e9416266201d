"""How a model's chains went, gathered over its independent blocks."""

from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from samplers import Samples

TRACED_BLOCKS, TRACED_DRAWS = 4, 100


class Convergence:
    def __init__(self) -> None:
        self._rows: list[dict[str, Any]] = []
        self._traces: dict[str, Floats] = {}

    def add(self, name: str, run: Samples, log_density: Floats) -> None:
        """``log_density`` is (chains, draws)."""
        assert run.diagnostics is not None
        own, sizes = run.diagnostics, {"block": name, "chains": len(log_density), "steps": run.steps}
        self._rows.append(sizes | {"max_rhat": own.max_rhat, "min_ess": own.min_ess, "converged": own.converged})
        self._traces[name] = log_density[:, :: -(-log_density.shape[1] // TRACED_DRAWS)]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {
            "converged": all(row["converged"] for row in self._rows),
            "max_rhat": max((row["max_rhat"] for row in self._rows), default=None),
            "min_ess": min((row["min_ess"] for row in self._rows), default=None),
        }

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """With traces of the blocks that mixed worst."""
        if not self._rows:
            return {}
        table, traces = pd.DataFrame(self._rows).sort_values(["min_ess", "block"], ignore_index=True), []
        for name in table["block"][:TRACED_BLOCKS]:
            chain, draw = np.indices(self._traces[name].shape).reshape(2, -1)
            traces.append(
                pd.DataFrame({"block": name, "chain": chain, "draw": draw, "log_density": self._traces[name].ravel()})
            )
        return {"convergence": table, "traces": pd.concat(traces, ignore_index=True)}
