"""The one error that users see, and helpers that word it."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError


class InputError(ValueError):
    """A file or a setting cannot be used. The message gives the problem, where it is, and the way out."""


def some(items: Sequence[Any], shown: int = 5) -> str:
    """The first few items, for a message."""
    return ", ".join(str(item) for item in items[:shown]) + (", ..." if len(items) > shown else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def suggestion(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _keys_under(annotation: Any, path: list[str]) -> list[str]:
    """The keys of the settings that lie at this path within a type."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return (
            list(fields) if not path else _keys_under(fields[path[0]].annotation, path[1:]) if path[0] in fields else []
        )
    inner = path[1:] if get_origin(annotation) is dict else path
    return [key for member in get_args(annotation) for key in _keys_under(member, inner)]


class Settings(BaseModel):
    """Settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: dict[str, Any], prefix: str = "", also: Mapping[str, str] | None = None) -> Self:
        """Validate, and word any fault by its key in a configuration, under ``prefix``.

        ``also`` are keys that are read elsewhere, with what to say of each. One with nothing to say can be suggested.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            lines = []
            for fault in error.errors():
                # A union adds the name of the member that it tried, such as list[str], to the path.
                parts = [str(p) for p in fault["loc"] if not ("[" in str(p) or p in ("str", "float", "int", "Derived"))]
                key = ".".join(filter(None, [prefix, *parts]))
                if fault["type"] == "extra_forbidden":
                    others = (also or {}) if len(parts) == 1 else {}
                    known = [*_keys_under(cls, parts[:-1]), *(name for name, said in others.items() if not said)]
                    hint = f" {others[parts[0]]}" if others.get(parts[0]) else suggestion(parts[-1], known)
                    lines.append(f"{key} is not a setting.{hint}")
                else:
                    lines.append(f"{key}: {fault['msg'].removeprefix('Value error, ')}.")
            lines = [line for line in lines if "is not a setting" in line] or lines
            raise InputError("\n".join(dict.fromkeys(lines))) from None
