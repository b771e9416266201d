"""Runs the studies, each in a new process, and writes their tables into the manual.

A table stands between two marks that name its study, its line of JAX, and whether it was a quick run. A run replaces
the table with the same marks. Quick runs show that everything works, at sizes too small to judge by.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.tables import as_text
from samplers.devices import cores, devices, on_device

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS / "benchmarks.md", DOCS / "accuracy.md"]
# Each is a function of `quick` that returns tables, in the module of that name or as `module.function`.
STUDIES = [
    *("paper_sizes.multilevel", "paper_sizes.activation", "paper_sizes.copula"),
    *("scale", "reading", "report", "cache", "growth"),
    *("batches.beside_a_loop", "batches.every_model", "batches.two_devices"),
    *("coal", "nuts", "nile", "multilevel_sampler", "pattern_fit", "copula_study.speed", "bootstrap"),
    *("copula_study.replicated", "copula_study.dependence", "calibration"),
    *("unbiased.multilevel", "unbiased.activation", "unbiased.copula"),
    *("accuracy", "panel", "panel.by_coverage", "published"),
]
NO_DATA = 3  # the exit code of a study whose public data are not there
MUCH_STOLEN = 0.02  # of the cores' time


def ticks() -> tuple[int, int]:
    """The time that a virtual machine's host has taken from its cores, and all their time. Only Linux tells."""
    with suppress(OSError), open("/proc/stat") as lines:
        counts = [int(count) for count in next(lines).split()[1:9]]
        return counts[-1], sum(counts)
    return 0, 0


def conditions(since: tuple[int, int]) -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    found = devices()
    gpus = "" if found[0].platform == "cpu" else f"{len(found)} x {found[0].device_kind}; "
    name = name.replace("(R)", "").replace(" Processor", "")
    stolen, whole = (now - then for now, then in zip(ticks(), since, strict=True))
    lost = f", of which the host took {stolen / whole:.0%}" if stolen > MUCH_STOLEN * whole else ""
    return f"{gpus}{name}, {cores()} cores{lost}; Python {platform.python_version()}, JAX {metadata.version('jax')}"


def write_block(pages: list[Path], study: str, quick: bool, text: str) -> None:
    """In place of the same run's table; or else after the study's last one; or else at the end of the first page."""
    line = ".".join(metadata.version("jax").split(".")[:2]) + ("" if devices()[0].platform == "cpu" else "-gpu")
    mark = f"{study} jax-{line}{' quick' * quick}"
    block = f"<!-- {mark} -->\n{f'**`{study}`**' * quick}{chr(10) * 2 * quick}{text}<!-- end -->\n"
    same, sibling = re.escape(f"<!-- {mark} -->"), rf"<!-- {re.escape(study)} jax-\S+ -->"
    for opening, replaces in [(same, True)] + [(sibling, False)] * (not quick):
        for page in pages:
            content = page.read_text(encoding="utf-8")
            if found := list(re.finditer(opening + r".*?<!-- end -->\n", content, re.DOTALL)):
                before = content[: found[-1].start()] if replaces else content[: found[-1].end()] + "\n"
                page.write_text(before + block + content[found[-1].end() :], encoding="utf-8")
                return
    pages[0].write_text(pages[0].read_text(encoding="utf-8") + "\n" + block, encoding="utf-8")


def run_study(study: str, quick: bool) -> None:
    (module, _, function), start = study.partition("."), ticks()
    try:
        tables = getattr(import_module(f"benchmarks.{module}"), function or "tables")(quick)
    except FileNotFoundError as error:
        print(f"Skipped: {error}")
        sys.exit(NO_DATA)
    text = f"{as_text(tables)}\n*{conditions(start)}.*\n"
    print(text, flush=True)
    write_block(PAGES, study, quick, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"by default all of: {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--device", choices=["cpu", "gpu"])
    parser.add_argument("--here", action="store_true", help="in this process")
    options, failed = parser.parse_args(), []
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)}")
    environment = (
        os.environ | {"JAXRESERVE_CACHE": "off"} | ({"JAX_PLATFORMS": "cpu"} if options.device == "cpu" else {})
    )
    if options.device == "gpu":
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        with on_device("gpu"):  # fail now if there is none; otherwise JAX takes it by default
            pass
    for study in options.studies or STUDIES:
        if options.here:
            run_study(study, options.quick)
            continue
        print(f"== {study}", flush=True)
        command = [sys.executable, "-m", "benchmarks.suite", study, "--here", *["--quick"] * options.quick]
        failed += [study] * (subprocess.run(command, env=environment, check=False).returncode not in (0, NO_DATA))
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
