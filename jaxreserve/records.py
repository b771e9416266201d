"""The kinds of record that a stored file can hold. Each declares itself where it is defined.

A file names a record by its label and its fields, and never by its module, so a class can be moved or renamed freely.
Changing a label or a field needs a new format number, and a step in ``jaxreserve.storage.migrations``.
"""

from collections.abc import Callable
from typing import TypeVar

Record = TypeVar("Record", bound=type)

RECORDS: dict[str, type] = {}
LABELS: dict[type, str] = {}


def stored_as(label: str) -> Callable[[Record], Record]:
    """Declare that a dataclass, a named tuple or a class of settings can be stored.

    Args:
        label: What stored files call it. It never changes.

    Returns:
        A decorator that gives the class back as it is.

    Raises:
        ValueError: Another class has the label.
    """

    def declare(kind: Record) -> Record:
        holder = RECORDS.get(label, kind)
        if (holder.__module__, holder.__qualname__) != (kind.__module__, kind.__qualname__):
            raise ValueError(f"{holder.__qualname__} is already stored as {label!r}")
        RECORDS[label] = kind
        LABELS[kind] = label
        return kind

    return declare
