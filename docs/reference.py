"""Writes the two pages of API reference from the docstrings. ``make docs`` runs it."""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

import griffe

import jaxreserve
import samplers
from jaxreserve.model_parts.ultimates.prediction import Prediction
from jaxreserve.models.built_in import BUILT_IN
from jaxreserve.papers.exhibit import Exhibit, Exhibits
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.portfolio.tables import Tables
from jaxreserve.studies.backtest import Backtest
from samplers import reversible_jump

DOCS = Path(__file__).parent
NOTE = "This page is made from the docstrings by `make docs`."
_LISTS = {"parameters": "Arguments", "attributes": "Attributes", "raises": "Raises", "warns": "Warns"}
_RESULTS = {"returns": "Returns", "yields": "Yields"}


def _markdown(text: str) -> str:
    return text.replace("``", "`")


def _one_line(text: str) -> str:
    return _markdown(re.sub(r"\s+", " ", text))


def _sections(documented: object) -> list[griffe.DocstringSection]:
    docstring = griffe.Docstring(inspect.getdoc(documented) or "")
    return docstring.parse("google", warnings=False, returns_multiple_items=False, returns_named_value=False)


def _bullets(entries: list[Any]) -> str:
    names = [getattr(entry, "name", None) or entry.annotation for entry in entries]
    return "\n".join(f"- `{name}`: {_one_line(entry.description)}" for name, entry in zip(names, entries, strict=True))


def _paragraphs(documented: object) -> Iterator[str]:
    for section in _sections(documented):
        kind = section.kind.value
        if kind in _LISTS:
            yield f"{_LISTS[kind]}:\n\n{_bullets(section.value)}"
        elif kind in _RESULTS:
            (result,) = section.value
            parts = [str(part) for part in (result.annotation, result.description) if part]
            yield f"{_RESULTS[kind]}: {_one_line(': '.join(parts))}"
        elif kind == "admonition":
            yield f"{section.title}: {_markdown(section.value.description)}"
        else:
            yield _markdown(section.value)


def _signature(function: Any) -> str:
    """Names and defaults. The text below it gives the types and units."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, str | int | float | tuple | None):
            default = ...
        if parameter.name != "self" and not parameter.name.startswith("_"):
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def _members(kind: type, described: set[type]) -> Iterator[str]:
    """Its public methods and properties, but for those that it takes from a class with an entry of its own."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("jaxreserve", "samplers"))]
    members = {name: member for base in reversed(ours) if base not in described for name, member in vars(base).items()}
    for name, member in members.items():
        inherited = any(hasattr(base, name) for base in ours if base in described)
        if name.startswith("_") or inherited:
            continue
        if isinstance(member, property | cached_property):
            yield f"#### `{kind.__name__}.{name}`"
            yield from _paragraphs(member)
        elif inspect.isroutine(getattr(kind, name)) and not inspect.isdatadescriptor(member):
            yield f"#### `{kind.__name__}.{name}{_signature(getattr(kind, name))}`"
            yield from _paragraphs(getattr(kind, name))


def _settings(model: type[jaxreserve.Model]) -> Iterator[str]:
    meanings = {}
    for base in reversed(model.Settings.__mro__):
        if base.__module__.startswith("jaxreserve"):
            lists = [section.value for section in _sections(base) if section.kind.value == "attributes"]
            meanings |= {entry.name: _one_line(entry.description) for entries in lists for entry in entries}
    values = model().settings.model_dump(mode="json")
    rows = [f"| `{name}` | `{value!r}` | {meanings[name]} |" for name, value in values.items()]
    yield "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *rows])


def _entry(value: Any, described: set[type], made_by_users: bool = True) -> Iterator[str]:
    shows_signature = made_by_users and not (inspect.isclass(value) and issubclass(value, BaseException))
    yield f"### `{value.__name__}{_signature(value) if shows_signature else ''}`"
    yield from _paragraphs(value)
    if value in BUILT_IN:
        yield from _settings(value)
    if inspect.isclass(value):
        yield from _members(value, described - {value})


def _exported(module: ModuleType) -> list[Any]:
    values = [getattr(module, name) for name in module.__all__]
    return [value for value in values if inspect.isclass(value) or inspect.isfunction(value)]


def _jaxreserve() -> Iterator[str]:
    exported = _exported(jaxreserve)
    results = [jaxreserve.Portfolio, jaxreserve.Fit, jaxreserve.Reserve]
    fits = dict.fromkeys(get_type_hints(model.fit)["return"] for model in BUILT_IN)
    described = {*exported, *fits}
    yield "# API reference"
    yield f"Every name here is `jaxreserve.NAME`, unless its section says otherwise. {NOTE}"
    yield "## Functions"
    for value in filter(inspect.isfunction, exported):
        yield from _entry(value, described)
    yield "## Books, fits and reserves"
    for value in [*results, jaxreserve.InputError]:
        yield from _entry(value, described, made_by_users=False)
    yield "## Models"
    for value in (jaxreserve.Model, *BUILT_IN):
        yield from _entry(value, described)
    yield "## What those return"
    yield "These classes are not exported. You get them from the names above."
    with_methods = [fit for fit in fits if any(_members(fit, described - {fit}))]
    for value in (Tables, Calendar, Backtest, *with_methods, Prediction, Exhibits, Exhibit):
        yield from _entry(value, described, made_by_users=False)


def _engine() -> Iterator[str]:
    yield "# API reference of the engine"
    yield f"[The engine](engine.md) is the tutorial. {NOTE}"
    for module in (samplers, reversible_jump):
        yield f"## `{module.__name__}`"
        for value in _exported(module):
            yield from _entry(value, set())


def pages() -> dict[Path, str]:
    """Return the text of each page, by its path."""
    paragraphs = {"api.md": _jaxreserve(), "engine-api.md": _engine()}
    return {DOCS / name: "\n\n".join(parts) + "\n" for name, parts in paragraphs.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
        print(f"Wrote {path.name}", file=sys.stderr)
