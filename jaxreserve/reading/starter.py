"""A configuration to start from, made from the header alone: it is most needed when a file cannot yet be read."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from jaxreserve.errors import InputError
from jaxreserve.portfolio.tables import Layout
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.files import load_table
from jaxreserve.reading.names import CLAIM_ROLES, TRIANGLE_ROLES
from jaxreserve.reading.reader import layout_of
from jaxreserve.reading.settings import DataSettings

_ROLES_NOT_IN = {
    "transactions": ("evaluation_date", "paid"),
    "claim-list": ("evaluation_date", "payment_date", "amount", "reopen_date"),
    "loss-run": ("payment_date", "amount", "reopen_date"),
}
# To name these is to vouch for them, which the header alone cannot do.
_UNCONFIRMED = {
    "transactions": ("incurred", "case_reserve"),
    "claim-list": ("case_reserve",),
    "loss-run": ("case_reserve",),
}


def _toml(value: object) -> str:
    """Write a value in TOML, which has JSON's texts, numbers and lists."""
    if isinstance(value, dict):
        entries = [f"{_toml(key)} = {_toml(entry)}" for key, entry in value.items()]
        return "{ " + ", ".join(entries) + " }"
    return json.dumps(value, ensure_ascii=False)


def _roles_of(layout: Layout) -> Sequence[str]:
    """List the roles that a layout can use."""
    if layout == "triangle":
        return TRIANGLE_ROLES
    return [role for role in CLAIM_ROLES if role not in _ROLES_NOT_IN[layout]]


def _role_line(role: str, candidates: Sequence[object]) -> str:
    """Write a role's setting, as a comment unless exactly one column could play it."""
    if not candidates:
        return f'# {role} = ""'
    first, *others = map(_toml, candidates)
    if not others:
        return f"{role} = {first}"
    return f"# {role} = {first}  # or {' or '.join(others)}: choose one"


def _starter_lines(settings: DataSettings, folder: Path) -> list[str]:
    """Write the lines of a configuration that is to lie in this folder."""
    columns = Columns(load_table(settings, "data"), settings)
    layout = layout_of(columns, settings)
    given = settings.model_dump(mode="json", exclude_defaults=True)
    for section in (given, given.get("exposure", {}), given.get("payments", {}), given.get("estimates", {})):
        if "path" in section:
            section["path"] = Path(os.path.relpath(section["path"], folder)).as_posix()
    rules = given.pop("columns", {})
    given["layout"] = layout

    column_lines = []
    unused = list(dict.fromkeys(columns.frame.columns))
    for role in _roles_of(layout):
        candidates = [rules.pop(role)] if role in rules else columns.candidates(role)
        unused = [name for name in unused if name not in candidates]
        line = _role_line(role, candidates)
        if role in _UNCONFIRMED.get(layout, ()) and role not in settings.columns:
            line = "# " + line.removeprefix("# ")
        column_lines.append(line)
    column_lines += [f"{_toml(name)} = {_toml(rule)}" for name, rule in rules.items()]

    lines = ["# valuation_date = 2024-12-31  # by default, the last date in the file", "", "[data]"]
    lines += [f"{key} = {_toml(value)}" for key, value in given.items()]
    if layout != "triangle" and "covariates" not in given:
        lines.append("# Other columns. List those that are known when a claim is reported:")
        lines.append(f"# covariates = {_toml(unused)}")
    return [*lines, "", "[data.columns]", *column_lines, ""]


def write_starter(settings: DataSettings, path: Path) -> None:
    """Write a configuration with the layout and columns that are recognised, and comments for the rest.

    Args:
        settings: The ``[data]`` section so far. What was given is kept, with paths relative to the new file.
        path: The new file.

    Raises:
        InputError: The table cannot be loaded, or the file exists or cannot be written.
    """
    lines = _starter_lines(settings, path.parent)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write("\n".join(lines))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose a new file.") from None
