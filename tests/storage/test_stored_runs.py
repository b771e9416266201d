"""Stored fits and reserves open whole, and writing them never harms what was there."""

import errno
import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve import cli
from jaxreserve.models.built_in import BUILT_IN
from jaxreserve.results import run_folder
from jaxreserve.storage import archive
from jaxreserve.storage.encoding import decode
from jaxreserve.storage.migrations import migrated
from jaxreserve.synthetic.scenarios import synthetic_book

KEPT = Path(__file__).parent / "format-1"
FIGURES = {
    f"{path.parent.name}/{model}": figures
    for path in sorted(KEPT.parent.glob("format-*/figures.json"))
    for model, figures in json.loads(path.read_text()).items()
}
ROWS = synthetic_book("large-late", 600, 0).transactions()


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_every_model_has_a_kept_run_in_every_format_since_it_was_added():
    formats = range(1, archive.FORMAT + 1)
    every = {f"format-{number}/{model.name}" for number in formats for model in BUILT_IN}
    assert set(FIGURES) == every - {f"format-{number}/blend" for number in (1, 2, 3)}


def held(path):
    """All that a file holds, as the present format would, with its records not yet built."""
    with zipfile.ZipFile(path) as stored:
        manifest = json.loads(stored.read(archive.MANIFEST))
        return migrated(manifest["kind"], decode(manifest["content"], stored), manifest["format"])


def assert_within(old, new):
    """A later format may add fields, but must keep each one that there was."""
    if isinstance(old, dict):
        for key in old:
            assert_within(old[key], new[key])
    elif isinstance(old, list | tuple):
        for pair in zip(old, new, strict=True):
            assert_within(*pair)
    elif isinstance(old, pd.DataFrame):
        pd.testing.assert_frame_equal(old, new, check_exact=True)
    else:
        np.testing.assert_equal(new, old)


@pytest.mark.parametrize("kind", ["fit", "reserve"])
@pytest.mark.parametrize("model", FIGURES)
def test_a_kept_file_loses_nothing_by_being_opened_and_saved_again(model, kind, tmp_path):
    path = KEPT.parent / f"{model}-{kind}.zip"
    jr.load(path).save(tmp_path / "again.zip")
    assert_within(held(path), held(tmp_path / "again.zip"))


@pytest.mark.parametrize("model", FIGURES)
def test_a_kept_run_opens_and_rebuilds_its_report(model, tmp_path):
    reserve, fit = (jr.load(KEPT.parent / f"{model}-{kind}.zip") for kind in ("reserve", "fit"))
    summary = reserve.to_dict()
    assert (summary["model"], summary["paid_to_date"]) == (Path(model).name, FIGURES[model]["paid"])
    assert summary["reserve"]["total"]["mean"] == pytest.approx(FIGURES[model]["mean"], rel=1e-12)
    assert fit.tables.keys() == reserve.tables.keys()
    reserve.write(tmp_path)
    assert f"{FIGURES[model]['mean']:,.0f}" in (tmp_path / "report.html").read_text()


QUICK = ("blend", "projection", "mack", "odp")


@pytest.mark.parametrize(
    "model", [pytest.param(name, marks=() if name.endswith(QUICK) else pytest.mark.slow) for name in FIGURES]
)
def test_a_kept_fit_simulates_the_same_reserve(model):
    total, kept = jr.load(KEPT.parent / f"{model}-fit.zip").simulate(400).summary().loc["total"], FIGURES[model]
    assert abs(total["mean"] - kept["mean"]) < 4 * np.hypot(total["mcse"], total["sd"] / np.sqrt(20))


@pytest.mark.parametrize("model", ["point-process", "multilevel", "activation", "copula"])
def test_posteriors_export_to_arviz(model):
    pytest.importorskip("arviz")
    fit = jr.load(KEPT / f"{model}-fit.zip")
    posterior = fit.to_arviz().posterior
    assert posterior.sizes["chain"] == (2 if model in ("point-process", "multilevel") else 1)
    if model == "point-process":
        table = fit.intensities().query("component == 'pay_later' and factor == ''")
        assert posterior["pay_later"].mean(["chain", "draw"]).to_numpy() == pytest.approx(table["mean"].to_numpy())
    else:
        table = fit.tables["coefficients"].query("part.str.match('log amount|severity')")
        table = table[table["part"] == table["part"].iloc[0]]
        draws = posterior[table["part"].iloc[0].replace(",", "").replace(" ", "_")]
        assert draws.std(["chain", "draw"], ddof=1).to_numpy() == pytest.approx(table["sd"].to_numpy())
    with pytest.raises(jr.InputError, match="no posterior"):
        jr.load(KEPT / "mack-fit.zip").to_arviz()


def test_a_fit_and_a_reserve_come_back_whole(tmp_path):
    rows = ROWS.assign(claim_id=ROWS["claim_id"].replace("C0000600", "=1+1 é"), region=ROWS["claim_id"].str[-1])
    fit = jr.AntonioPlat().fit(
        jr.read(rows, categorical=["region"]).with_inflation({"2014-12-31": 90, "2024-06-30": 120}, 0.02)
    )
    asked = {"until": "2025-06-30", "layer": (1000, np.inf), "segment": "region"}
    reserve = fit.simulate(60, **asked).with_basis(discount=0.03, booked=1e5)
    fit.save(tmp_path / "fit")
    reserve.save(tmp_path / "reserve")
    back, again = jr.load(tmp_path / "reserve"), jr.load(tmp_path / "fit").simulate(60, **asked)
    assert back.to_dict() == reserve.to_dict()
    for part in ("window", "ceded", "net"):
        assert np.array_equal(getattr(back, part).cube, getattr(reserve, part).cube)
        assert getattr(back, part).position("segment").equals(getattr(reserve, part).position("segment"))
    pd.testing.assert_frame_equal(back.claims, reserve.claims)
    assert np.array_equal(again.cube, reserve.cube)
    with zipfile.ZipFile(tmp_path / "fit") as stored:
        assert {Path(name).suffix for name in stored.namelist()} <= {".json", ".npy", ".arrow"}


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.01, 0.4, 1.0]), st.sampled_from([np.float32, np.float64]))
def test_an_array_comes_back_however_many_zeros_it_has(tmp_path_factory, seed, share, kind):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("sparse") / "array.zip"
    shape = (rng.integers(67, 99), 3, 333)
    values = np.where(rng.random(shape) < share, rng.choice([1.5, -2.0, np.nan, np.inf], shape), 0).astype(kind).T
    archive.write_archive(path, "array", values)
    np.testing.assert_array_equal(archive.read_archive(path)[1], values, strict=True)


@pytest.fixture(scope="module")
def stored():
    return (KEPT / "mack-reserve.zip").read_bytes()


@given(st.floats(0, 0.999), st.booleans())
def test_a_damaged_file_gets_a_message_or_opens_unchanged(stored, tmp_path_factory, place, cut):
    path, at = tmp_path_factory.mktemp("damaged") / "reserve.zip", int(place * len(stored))
    path.write_bytes(stored[:at] + (b"" if cut else bytes([stored[at] ^ 0x55]) + stored[at + 1 :]))
    try:
        found = jr.load(path)
    except jr.InputError as error:
        assert "is damaged" in str(error)
    else:  # the byte was one that zip does not use
        assert found.to_dict() == jr.load(KEPT / "mack-reserve.zip").to_dict()


def test_a_newer_file_a_missing_one_and_a_strange_one_get_clear_messages(tmp_path, monkeypatch):
    reserve = jr.load(KEPT / "mack-reserve.zip")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", archive.FORMAT + 1)
        reserve.save(tmp_path / "newer.zip")
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as other:
        other.writestr(
            archive.MANIFEST, '{"format": 1, "kind": "reserve", "content": {"record": "os.system", "fields": {}}}'
        )
    (tmp_path / "notes.txt").write_text("mine")
    for name, message in (
        ("newer.zip", "Upgrade jaxreserve"),
        ("code.zip", "damaged"),
        ("none", "Cannot read"),
        (".", "no stored run"),
    ):
        with pytest.raises(jr.InputError, match=message):
            jr.load(tmp_path / name)
    with pytest.raises(jr.InputError, match="would be replaced"):
        reserve.save(tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    jr.run(ROWS, model="mack", draws=50, out=folder)
    return contents(folder)


@pytest.fixture
def run(first_run, tmp_path):
    for name, content in (first_run | {"notes.txt": b"mine", "tables/mine.csv": b"mine"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    return tmp_path


def test_the_report_command_rebuilds_a_run_on_a_new_basis_and_leaves_other_files(run, capsys):
    before = contents(run)
    (run / "report.html").unlink()
    cli.app(["report", str(run)], standalone_mode=False)
    for name in ("report.html", "summary.json", "tables/by-origin.csv", "fit.zip", "notes.txt", "tables/mine.csv"):
        assert (run / name).read_bytes() == before[name]
    cli.app(["report", str(run), "--discount", "0.04", "--booked", "90000"], standalone_mode=False)
    assert "Gross, present value" in capsys.readouterr().out
    assert json.loads((run / "summary.json").read_text())["basis"] == {
        "discount": 0.04,
        "confidence": 0.75,
        "booked": 90000,
    }


def test_a_full_disk_leaves_the_earlier_run_whole(run, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(run)
    monkeypatch.setattr(run_folder, "write_workbook", full)
    with pytest.raises(jr.InputError, match="No space left"):
        jr.run(ROWS, model="mack", draws=60, out=run)
    assert contents(run) == before


@pytest.mark.parametrize(("renames", "draws"), [(0, 50), (4, 60)], ids=["while writing", "while moving"])
def test_a_killed_run_leaves_one_whole_run(run, tmp_path_factory, renames, draws):
    source = tmp_path_factory.mktemp("source") / "reserve.zip"
    jr.Mack().fit(jr.read(ROWS)).simulate(60).save(source)
    code = (
        "import itertools, os, signal, sys, jaxreserve as jr; count, replace = itertools.count(), os.replace\n"
        f"os.replace = lambda *a: os.kill(os.getpid(), signal.SIGKILL) if next(count) == {renames} else replace(*a)\n"
        "jr.load(sys.argv[1]).write(sys.argv[2])"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(jr.__file__).parents[1])}
    assert (
        subprocess.run([sys.executable, "-c", code, source, run], env=environment, check=False).returncode
        == -signal.SIGKILL
    )
    assert len(jr.load(run).cube) == json.loads((run / "summary.json").read_text())["draws"] == draws
    assert f"over {draws} simulated" in (run / "report.html").read_text()
    assert (run / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["report.html", "summary.json", "reserve.zip", "tables", "tables/by-origin.csv"])
def test_a_folder_of_other_files_is_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(jr.InputError, match="would be replaced"):
        jr.load(KEPT / "mack-reserve.zip").write(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_folder_from_before_runs_were_stored_is_written_over(run, first_run):
    for name in set(first_run) - {"summary.json", "report.html"}:
        (run / name).unlink()
    jr.run(ROWS, model="mack", draws=60, out=run)
    assert len(jr.load(run).cube) == 60


def test_writing_a_reserve_alone_never_loses_a_fit(run):
    before = contents(run)
    jr.load(run).with_basis(discount=0.02).write(run)
    with pytest.raises(jr.InputError, match="the fit of another run"):
        jr.load(KEPT / "odp-reserve.zip").write(run)
    assert (run / "fit.zip").read_bytes() == before["fit.zip"]
