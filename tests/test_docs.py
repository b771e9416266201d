"""The examples in the README and in docs/ run as written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from jaxreserve import cli
from jaxreserve.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```" in page.read_text()]


LONG = ("point-process.md", "multilevel.md", "activation.md", "copula.md", "exhibits.md")
SLOW = ("engine.md", "results.md")


def marked(page):
    marks = [pytest.mark.long] * (page.name in LONG) + [pytest.mark.slow] * (page.name in SLOW)
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, ran = {"__name__": "__main__"}, 0
    for language, code in re.findall(r"```(sh|python|toml)\n(.*?)```", page.read_text(), re.DOTALL):
        commands = [shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("jaxreserve ")]
        if language == "python":
            exec(code, namespace)
        elif language == "toml" and code.startswith("books"):
            Path("study.toml").write_text(code)
        elif language == "toml":
            Path("example.toml").write_text(code)
            load_config("example.toml", {})
        for command in commands:
            assert not cli.app(cli._repeat_options(command[1:]), standalone_mode=False)
        ran += language != "sh" or len(commands)
    assert ran


def test_the_api_reference_is_that_of_the_docstrings():
    for path, text in runpy.run_path(str(ROOT / "docs" / "reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "Run make docs."


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            text = (page.parent / target if target else page).read_text(errors="replace")
            headings = [
                line.strip("# ").lower().replace(" ", "-").replace("'", "")
                for line in text.splitlines()
                if line.startswith("#")
            ]
            assert not anchor or anchor in headings, f"{page.name}: {target}#{anchor}"


def test_the_demo_shows_the_reserve_beside_what_followed(tmp_path, capsys):
    cli.app(["demo", "--out", str(tmp_path)], standalone_mode=False)
    out = capsys.readouterr().out
    _, low, high, _, actual = (float(n.replace(",", "")) for n in re.search(r"Total(.*)", out)[1].split())
    assert low < actual < high
    assert "Converged" in out
    assert (tmp_path / "report.html").exists()
