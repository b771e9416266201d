"""Time and memory of the three models of ultimates at their papers' sizes, from a file, each in a new process."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.panel import CONFIGS
from benchmarks.scale import run_command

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
    book = {"model": model, "claims": summary["claims"]["reported"], "open": summary["claims"]["open"], "draws": draws}
    return book | cost | summary["seconds"] | summary["diagnostics"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", default=list(CASES), choices=list(CASES))
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(model, Path(folder)) for model in parser.parse_args().model]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
