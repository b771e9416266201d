"""How time and memory grow with claims, chains and books. Each row is one command, in a new process."""

import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.scale import figures, run_command
from benchmarks.tables import Tables


def tables(quick: bool) -> Tables:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(claims: int, *options: str) -> dict[str, Any]:
            run_command("simulate", "large-late", "--claims", str(claims), "--out", str(folder / "claims.csv"))
            cost = run_command("run", str(folder / "claims.csv"), "--out", str(folder / "out"), *options)
            return figures(cost, json.loads((folder / "out" / "summary.json").read_text()))

        def with_chains(chains: int) -> dict[str, Any]:
            settings = f'point_process={{form="printed", chains={chains}, max_steps=0}}'
            return {"Chains": chains} | run(3000, "--model", "point-process", "--draws", "1000", "--set", settings)

        def with_books(books: int) -> dict[str, Any]:
            entry = f'{{ scenario = "large-late", claims = 3000, seeds = {{ count = {books} }} }}'
            (folder / "batch.toml").write_text(f"books = [{entry}]\ndraws = 1000\n")
            cost = run_command("batch", str(folder / "batch.toml"), "--out", str(folder / f"batch-{books}"))
            return {"Books": books, "Whole, s": cost["seconds"], "Peak GB": cost["GB"]}

        claims, chains, books = (
            ([2000], [8], [2]) if quick else ([20_000, 100_000, 1_000_000], [4, 16, 64], [4, 16, 48])
        )
        return {
            "The default model, with 4,000 draws": pd.DataFrame([run(size) for size in claims]),
            "The printed point process, with 700 steps a chain": pd.DataFrame(map(with_chains, chains)),
            "A batch of the default model, on books of 3,000 claims": pd.DataFrame(map(with_books, books)),
        }
