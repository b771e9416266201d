from importlib import util
from pathlib import Path

from benchmarks import suite


def test_a_run_replaces_its_own_table_and_no_other(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- coal jax-0.1 -->\nold line\n<!-- end -->\n\nAfter\n")
    for quick, text in ((False, "first\n"), (True, "brief\n"), (False, "second\n")):
        suite.write_block([page], "coal", quick, text)
    words = [line for line in page.read_text().splitlines() if line and line[0] not in "<*"]
    assert words == ["Before", "old line", "second", "After", "brief"]


def test_every_study_has_its_function_and_its_place_in_the_manual():
    manual = "".join(page.read_text() for page in suite.PAGES)
    for study in suite.STUDIES:
        module, _, function = study.partition(".")
        assert (function or "def tables(") in Path(util.find_spec(f"benchmarks.{module}").origin).read_text()
        assert f"<!-- {study} jax-" in manual


def test_a_table_tells_of_time_that_the_host_took(monkeypatch):
    monkeypatch.setattr(suite, "ticks", lambda: (300, 2000))
    assert "the host took 25%" in suite.conditions((50, 1000))
    assert "host" not in suite.conditions((290, 1000))
