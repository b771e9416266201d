"""Time and memory of the three models of ultimates at their papers' sizes, from a file, each in a new process."""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.panel import CONFIGS
from benchmarks.scale import figures, run_command
from benchmarks.tables import Tables

# The scenario, its claims, and the draws.
CASES = {
    "multilevel": ("accident-benefits", 54_000, 1000),
    "activation": ("activation-patterns", 650_000, 5000),
    "copula": ("auto-coverages", 160_000, 1000),
}


def measure(model: str, folder: Path, share: float = 1.0) -> dict[str, Any]:
    scenario, claims, draws = CASES[model]
    file, out = folder / f"{model}.csv", folder / model
    run_command("simulate", scenario, "--claims", str(int(claims * share)), "--out", str(file))
    config = str(CONFIGS / f"{model}.toml")
    cost = run_command("run", config, "--set", f"data.path={file.as_posix()}", "--draws", str(draws), "--out", str(out))
    summary = json.loads((out / "summary.json").read_text())
    diagnostics = {"R-hat": summary["diagnostics"]["max_rhat"], "ESS": summary["diagnostics"]["min_ess"]}
    return {"Model": f"`{model}`", "Draws": draws} | figures(cost, summary) | diagnostics


def _tables(model: str, quick: bool) -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        return {"": pd.DataFrame([measure(model, Path(folder), 0.02 if quick else 1.0)])}


multilevel, activation, copula = (partial(_tables, name) for name in CASES)
