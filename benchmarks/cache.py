"""The demo twice, each time in a new process, with a cache of programs that is empty at first."""

import compileall
import json
import os
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

import jaxreserve
import samplers
from benchmarks.scale import run_command
from benchmarks.tables import Tables


def _pair() -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, JAXRESERVE_CACHE=f"{folder}/cache"):
        for name in ("First", "Second"):
            cost = run_command("demo", "--out", f"{folder}/out")
            seconds = json.loads(Path(folder, "out", "summary.json").read_text())["seconds"]
            rows.append({"Run": name, "Whole, s": cost["seconds"], "Compile or load, s": seconds["compile"]})
    return rows


def tables(quick: bool) -> Tables:
    """Medians, since runs this short vary."""
    for package in (jaxreserve, samplers):  # as an install does, so that neither run spends time on it
        compileall.compile_dir(package.__path__[0], quiet=1)
    runs = pd.DataFrame([row for _ in range(1 if quick else 3) for row in _pair()])
    table = runs.groupby("Run", as_index=False).median()
    return {"": table.assign(**{"Over the first": table["Whole, s"] / table["Whole, s"][0]})}
