"""A real scheduler and two worker processes, on 127.0.0.1."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.batching import cluster

pytest.importorskip("distributed")

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def started(tmp_path):
    """The scheduler's address, and the workers."""
    from distributed import Client

    processes, file = [], tmp_path / "scheduler.json"

    def start(program, *arguments):
        processes.append(subprocess.Popen([sys.executable, "-m", f"distributed.cli.{program}", *arguments, *LOCAL]))
        return processes[-1]

    try:
        start("dask_scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
        workers = [start("dask_worker", address, *options) for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, 120)
        yield address, workers
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_killed_workers_runs_are_retried_and_a_bad_book_fails_alone(started, tmp_path):
    address, workers = started
    books = [{"scenario": "dental", "seeds": range(24)}, tmp_path / "absent.csv"]
    settings = {"books": books, "models": "mack", "draws": 50}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(jr.batch, **settings, out=tmp_path / "out", scheduler=address)
        wait_for(lambda: running.done() or len(list(tmp_path.glob("out/runs/*"))) >= 2)
        workers[0].kill()
        assert len(list(tmp_path.glob("out/runs/*"))) < 14  # so both workers still had runs in hand
        table = running.result(300)
    assert table["mean"].notna().sum() == len(list(tmp_path.glob("out/runs/*/fit.zip"))) == 24
    pd.testing.assert_frame_equal(table.drop(columns="run"), jr.batch(**settings).drop(columns="run"))

    with pytest.raises(jr.InputError, match="finds no GPU"):
        jr.batch(**settings, scheduler=address, device="gpu")


def test_a_scheduler_that_is_gone_gets_a_message(monkeypatch):
    import socket

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent, pytest.raises(jr.InputError, match="Cannot reach a Dask scheduler"):
        silent.bind(("127.0.0.1", 0))
        jr.batch(books={"scenario": "dental"}, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
