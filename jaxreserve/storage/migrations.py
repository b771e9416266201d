"""Brings what an earlier release stored up to the present format.

A migration is a function from the content of one format to that of the next. It runs after the arrays and tables are
read and before any record is built, so it sees each record as an ``Unbuilt`` label with its fields, and needs no class.

To change a stored record, append a migration to ``MIGRATIONS``, which raises the format's number. Then keep a fit and a
reserve of the new format in ``tests/storage``.
"""

from collections.abc import Callable
from typing import Any

from jaxreserve.storage.encoding import Unbuilt

Migration = Callable[[str, Any], Any]
"""Takes a file's kind, ``fit`` or ``reserve``, and its content. Returns the content in the next format."""

_OF_CELLS = ("start", "count", "reach")
_OF_PICKING = ("bulk", "stay", "alias")
_OF_ULTIMATES = ("multilevel", "activation", "independence", "copula")


def _to_format_2(kind: str, content: Any) -> Any:
    """Format 2 added sparse arrays, and fields whose defaults give a fit of format 1 as it was made."""
    return content


def _to_format_3(kind: str, content: Any) -> Any:
    """Format 3 holds a projection's outlook as records, not dictionaries, with its donors' steps apart.

    It also added the provenance's ``book_key``, whose default gives a stored fit the random numbers that it had.
    """
    if kind != "fit" or content["provenance"].fields["model"] != "projection":
        return content
    outlook = content["estimates"]["outlook"]
    steps = outlook["donors"]
    index = {name: steps.pop(name, None) for name in _OF_CELLS + _OF_PICKING}
    outlook["donors"] = Unbuilt("projection donors", index | {"steps": Unbuilt("projection steps", steps)})
    if outlook["prices"] is not None:
        outlook["prices"] = Unbuilt("projection prices", outlook["prices"])
    content["estimates"]["outlook"] = Unbuilt("projection outlook", outlook)
    return content


def _to_format_4(kind: str, content: Any) -> Any:
    """Format 4 added the functions of the calendar and the blend, in fields whose defaults give an earlier fit.

    It also added settings that are on by default. An earlier fit was made without them.
    """
    if kind != "fit":
        return content
    provenance = content["provenance"].fields
    if provenance["model"] in _OF_ULTIMATES:
        provenance["settings"] |= {"estimate_inflation": False, "case_reserves": False}
    if provenance["model"] == "multilevel":
        provenance["settings"] |= {"cost_by_life": False, "transition_clock": "report"}
    if provenance["model"] == "point-process":
        provenance["settings"] |= {"shared_tail": False, "ratio_cuts": []}
    if provenance["model"] == "copula":
        provenance["settings"] |= {"cost_by_life": False}
    if provenance["model"] == "antonio-plat":
        provenance["settings"] |= {"form": "printed"}
    return content


MIGRATIONS: tuple[Migration, ...] = (_to_format_2, _to_format_3, _to_format_4)
FORMAT = len(MIGRATIONS) + 1


def migrated(kind: str, content: object, stored_format: int) -> object:
    """Apply every migration since a file's own format.

    Args:
        kind: ``fit`` or ``reserve``.
        content: What the file holds, with its records not yet built.
        stored_format: The file's format, from 1.

    Returns:
        The content as the present format would hold it.
    """
    for migration in MIGRATIONS[stored_format - 1 :]:
        content = migration(kind, content)
    return content
