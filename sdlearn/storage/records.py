"""The words in which the schema is written."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

REQUIRED: Any = object()
LEFT_OUT: Any = object()  # the class does without it, or has a default of its own
COMPUTED: Any = object()  # the class computes it from the rows, so a file without them needs it


class State(dict[str, Any]):
    """What a result or a model says of itself. Its "kind" is the name of its record."""


@dataclass(frozen=True)
class Field:
    """One stored key. `attribute` is its name in the code, where that differs, and may be dotted.

    `default` stands in where an older file lacks the key. A field `in_rows` holds something of
    single patients, and `without_rows` stands in for it after ``remove_data``.
    """

    name: str
    attribute: str | None = None
    default: Any = REQUIRED
    in_rows: bool = False
    without_rows: Any = LEFT_OUT

    @property
    def source(self) -> str:
        return self.attribute or self.name


def fields(*listed: str | Field) -> tuple[Field, ...]:
    """A text lists required fields that have the same names in the file as in the code."""
    groups = [map(Field, one.split()) if isinstance(one, str) else [one] for one in listed]
    return tuple(field for group in groups for field in group)


def optional(prefix: str = "", /, **defaults: Any) -> list[Field]:
    """Fields that older files may lack. In the code their names follow the `prefix`."""
    return [Field(name, prefix + name, default) for name, default in defaults.items()]


@dataclass(frozen=True)
class Record:
    """A dataclass, or a `State`. A field may also name a cached property, which it then fills.

    `take_apart` is told whether the rows are kept, and gives values to store instead of the
    attributes. `build` undoes that, on the values that were read.
    """

    cls: type
    fields: tuple[Field, ...]
    take_apart: Callable[[Any, bool], dict[str, Any]] | None = None
    build: Callable[[dict[str, Any]], dict[str, Any]] | None = None


def record(cls: type, *listed: str | Field, **hooks: Any) -> Record:
    return Record(cls, fields(*listed), **hooks)
