"""The one error that users see, helpers that word it, and the base of all settings."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

# A union adds the name of the member that it tried to a fault's path: one of these, or a generic such as list[str].
_UNION_MEMBERS = ("str", "float", "int", "Derived")
_NOT_A_SETTING = "is not a setting"


class InputError(ValueError):
    """A file or a setting cannot be used. The message gives the problem, where it is, and the way out."""


def some(items: Sequence[object], shown: int = 5) -> str:
    """List the first ``shown`` items for a message, with an ellipsis if there are more."""
    listed = ", ".join(map(str, items[:shown]))
    return f"{listed}, ..." if len(items) > shown else listed


def counted(number: int, noun: str) -> str:
    """Give a number with a noun that takes a plain plural, as in "1 claim" and "1,200 claims"."""
    plural = "" if number == 1 else "s"
    return f"{number:,} {noun}{plural}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Ask whether the nearest known word was meant.

    Args:
        word: What the user wrote.
        known: The words that would have been understood.

    Returns:
        A sentence that starts with a space, to append to a message. It is empty if no word is near.
    """
    nearest = get_close_matches(word, list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _keys_under(annotation: object, path: list[str]) -> list[str]:
    """List the keys of the settings that lie at this path within a type."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        if not path:
            return list(fields)
        if path[0] not in fields:
            return []
        return _keys_under(fields[path[0]].annotation, path[1:])
    inner_path = path[1:] if get_origin(annotation) is dict else path
    return [key for member in get_args(annotation) for key in _keys_under(member, inner_path)]


def _path_of_keys(location: Iterable[int | str]) -> list[str]:
    """Keep the parts of a fault's location that the user wrote."""
    return [part for part in map(str, location) if "[" not in part and part not in _UNION_MEMBERS]


def _hint(settings: type[BaseModel], path: list[str], read_elsewhere: Mapping[str, str]) -> str:
    """Say where an unknown key belongs, or which known key it resembles."""
    if len(path) != 1:
        read_elsewhere = {}
    advice = read_elsewhere.get(path[0])
    if advice:
        return f" {advice}"
    known = _keys_under(settings, path[:-1])
    known += [name for name, remark in read_elsewhere.items() if not remark]
    return suggestion(path[-1], known)


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys, and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: dict[str, Any], prefix: str = "", also: Mapping[str, str] | None = None) -> Self:
        """Validate settings, and word any fault by its key in a configuration.

        Args:
            values: The settings, by key.
            prefix: The section of a configuration that holds them, such as ``"data"``.
            also: Keys that are read elsewhere, with what to say of each. One with nothing to say can be suggested.

        Returns:
            The validated settings.

        Raises:
            InputError: A key is unknown or a value is wrong. If any key is unknown, only such keys are told of.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = error.errors()
        lines = []
        for fault in faults:
            path = _path_of_keys(fault["loc"])
            key = ".".join(filter(None, [prefix, *path]))
            if fault["type"] == "extra_forbidden":
                hint = _hint(cls, path, also or {})
                lines.append(f"{key} {_NOT_A_SETTING}.{hint}")
            else:
                reason = fault["msg"].removeprefix("Value error, ")
                lines.append(f"{key}: {reason}.")
        unknown_keys = [line for line in lines if _NOT_A_SETTING in line]
        distinct_lines = dict.fromkeys(unknown_keys or lines)
        raise InputError("\n".join(distinct_lines)) from None
