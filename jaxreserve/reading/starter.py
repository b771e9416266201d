"""A configuration to start from, made from the header alone: it is most needed when a file cannot yet be read."""

import json
import os
from pathlib import Path

from jaxreserve.errors import InputError
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.files import load_table
from jaxreserve.reading.names import CLAIM_ROLES, TRIANGLE_ROLES
from jaxreserve.reading.reader import layout_of
from jaxreserve.reading.settings import DataSettings

_NOT_IN = {
    "transactions": ("evaluation_date", "paid", "incurred"),
    "claim-list": ("evaluation_date", "payment_date", "amount", "reopen_date"),
    "loss-run": ("payment_date", "amount", "reopen_date"),
}


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def write_starter(settings: DataSettings, path: Path) -> None:
    """Settings that were given are kept."""
    columns = Columns(load_table(settings, "data"), settings)
    layout, given = layout_of(columns, settings), settings.model_dump(mode="json", exclude_defaults=True)
    for section in (given, given.get("exposure", {}), given.get("payments", {})):
        if "path" in section:
            section["path"] = Path(os.path.relpath(section["path"], path.parent)).as_posix()
    mapping = given.pop("columns", {})
    lines = ["# valuation_date = 2024-12-31  # by default, the last date in the file", "", "[data]"]
    lines += [f"{key} = {_toml(value)}" for key, value in (given | {"layout": layout}).items()]
    roles, unused = [], dict.fromkeys(columns.frame.columns)
    for role in TRIANGLE_ROLES if layout == "triangle" else [r for r in CLAIM_ROLES if r not in _NOT_IN[layout]]:
        found = [mapping.pop(role)] if role in mapping else columns.candidates(role)
        unused = {name: None for name in unused if name not in found}
        note = f"  # or {' or '.join(map(_toml, found[1:]))}: choose one" if len(found) > 1 else ""
        roles.append(f"{'' if len(found) == 1 else '# '}{role} = {_toml(found[0] if found else '')}{note}")
    if layout != "triangle" and "covariates" not in given:
        lines += [
            "# Other columns. List those that are known when a claim is reported:",
            f"# covariates = {_toml(list(unused))}",
        ]
    roles += [f"{_toml(name)} = {_toml(rule)}" for name, rule in mapping.items()]
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write("\n".join([*lines, "", "[data.columns]", *roles, ""]))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose a new file.") from None
