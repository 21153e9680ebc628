"""The one writer and the one reader: between a result's state and a document of plain data."""

from __future__ import annotations

import copy
import dataclasses
import functools
import importlib.metadata
import platform
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

from sdlearn.data.samples.records import Data
from sdlearn.exceptions import StorageError
from sdlearn.facts import Topic
from sdlearn.storage import format_1, older_text
from sdlearn.storage.records import COMPUTED, LEFT_OUT, REQUIRED, Record, State
from sdlearn.storage.schema import RECORDS, ROW_RECORDS
from sdlearn.storage.values import Decoder, Encoder

Document = dict[str, Any]

FORMAT = 2
# MIGRATIONS[k] takes a document of format k to one of format k + 1.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: format_1.migrate}

_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn")
_XGBOOST_BUILDS = ("xgboost", "xgboost-cpu")
_NAMES = {record.cls: name for name, record in RECORDS.items()}


@functools.cache
def versions() -> dict[str, str]:
    installed = {"sdlearn": sys.modules["sdlearn"].__version__, "python": platform.python_version()}
    for library in _LIBRARIES + _XGBOOST_BUILDS:
        with suppress(importlib.metadata.PackageNotFoundError):
            installed[library] = importlib.metadata.version(library)
    return installed


class _Writer(Encoder):
    """Turns a state into a document.

    Each record is written once, under a key by which the others refer to it.
    """

    def __init__(self, *, keep_rows: bool, for_pickle: bool) -> None:
        super().__init__(for_pickle=for_pickle)
        self._keep_rows, self._among_rows = keep_rows, False
        self._records: dict[str, dict[str, Any]] = {}
        self._rows: dict[str, dict[str, Any]] = {}
        self._row_fields: deque[tuple[str, str, Any]] = deque()
        self._counts: Counter[str] = Counter()
        self._written: dict[int, tuple[str, Any]] = {}  # holds the value, so no id is reused

    def document(self, state: State) -> Document:
        root = self._key_of(state)
        # The rows come last, so that whatever can be reached without them is outside them.
        self._among_rows = True
        while self._keep_rows and self._row_fields:
            key, name, value = self._row_fields.popleft()
            self._rows.setdefault(key, {})[name] = self.encode(value, name)
        return {
            "format": FORMAT,
            "versions": dict(versions()),
            "root": root,
            "records": self._records,
            "rows": self._rows if self._keep_rows else None,
        }

    def _encode(self, value: Any, where: str) -> Any:
        cls = type(value)
        if cls is Topic:
            return older_text.key_of(value)
        if cls in _NAMES:
            return ["record", self._key_of(value)]
        package, _, module = cls.__module__.partition(".")
        if package == "sdlearn" and not module.startswith("storage"):
            raise StorageError(
                f"Cannot save {where}: sdlearn.storage.schema has no record for {cls.__name__}."
            )
        return super()._encode(value, where)

    def _key_of(self, value: Any) -> str:
        if id(value) in self._written:
            return self._written[id(value)][0]
        name = value["kind"] if isinstance(value, State) else _NAMES[type(value)]
        if name not in RECORDS or (name in ROW_RECORDS and not self._among_rows):
            raise StorageError(f"The saved format has no place here for a record {name!r}.")
        self._counts[name] += 1
        key = name if self._counts[name] == 1 else f"{name}#{self._counts[name]}"
        self._written[id(value)] = key, value
        stored = (self._rows if self._among_rows else self._records).setdefault(key, {})
        parts = self._parts(name, value)
        for field in RECORDS[name].fields:
            if field.source not in parts:
                continue
            if field.in_rows:
                self._row_fields.append((key, field.name, parts[field.source]))
            else:
                where = f"the {field.name} of the {name}"
                stored[field.name] = self.encode(parts[field.source], where)
        return key

    def _parts(self, name: str, value: Any) -> dict[str, Any]:
        record = RECORDS[name]
        sources = {field.source for field in record.fields}
        if isinstance(value, State):
            if unknown := value.keys() - sources - {"kind"}:
                raise StorageError(f"sdlearn.storage.schema has no {sorted(unknown)} in {name!r}.")
            needed = {
                one.source for one in record.fields if one.in_rows and one.default is REQUIRED
            }
            if needed - value.keys():  # results that were loaded without their rows
                self._keep_rows = False
            return value
        special = record.take_apart(value, self._keep_rows) if record.take_apart else {}
        return {one: attrgetter(one)(value) for one in sources - special.keys()} | special


class Reader(Decoder):
    """Turns a document into a state."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._records, self._rows = document["records"], document["rows"]
        self._built: dict[str, Any] = {}

    def decode(self, stored: Any) -> Any:
        if not isinstance(stored, list) or stored[0] != "record":
            return super().decode(stored)
        key = stored[1]
        if key not in self._built:
            self._built[key] = self._build(key)
        return self._built[key]

    def _build(self, key: str) -> Any:
        name = key.partition("#")[0]
        if name not in RECORDS:
            raise _too_new(f"a {name!r}")
        record = RECORDS[name]
        parts = self._parts(key, record)
        if record.cls is State:
            return State(parts, kind=name)
        parts = record.build(parts) if record.build else parts
        arguments = {one.name for one in dataclasses.fields(record.cls) if one.init} & parts.keys()
        value = record.cls(**{one: parts[one] for one in arguments})
        vars(value).update({one: parts[one] for one in parts.keys() - arguments})
        if isinstance(value, Data):
            _check_lengths(value)
        return value

    def _parts(self, key: str, record: Record) -> dict[str, Any]:
        sections = [section[key] for section in (self._records, self._rows or {}) if key in section]
        if not sections:
            raise StorageError(f"These results are damaged: they lack the record {key!r}.")
        stored, parts = sections[0] | sections[-1], {}
        # To pass over a later release's key could change what the numbers mean.
        if unknown := stored.keys() - {field.name for field in record.fields}:
            raise _too_new(f"{min(unknown)!r} in {key!r}")
        for field in record.fields:
            stand_in = field.without_rows if field.in_rows and self._rows is None else field.default
            if field.name in stored:
                parts[field.source] = self.decode(stored[field.name])
            elif stand_in is REQUIRED or (stand_in is COMPUTED and self._rows is None):
                raise StorageError(f"These results are damaged: {key!r} lacks its {field.name!r}.")
            elif stand_in is not LEFT_OUT and stand_in is not COMPUTED:
                parts[field.source] = copy.copy(stand_in)
        return parts


def _too_new(what: str) -> StorageError:
    return StorageError(
        f"These results hold {what}, which this sdlearn does not know. Upgrade sdlearn."
    )


def _check_lengths(data: Data) -> None:
    """A count in the document could otherwise ask for any amount of memory."""
    formulas = [one for one in (data.layout.rule, data.layout.outcome) if one is not None]
    if data.sample.missing.has_outcome is not None and data.layout.outcome is not None:
        # Its rows are those that have an outcome, whether or not they were kept.
        formulas = formulas[: 1 if data.layout.outcome.n_rows <= len(data.kept) else 2]
    counts = {int(data.kept.sum()), len(data.sample.exog), *(one.n_rows for one in formulas)}
    if len(data.all_rows) != len(data.kept) or counts != {data.sample.n}:
        raise StorageError("These results are damaged: their parts differ in the number of rows.")


def pack(state: State, *, keep_rows: bool = True, for_pickle: bool = False) -> Document:
    return _Writer(keep_rows=keep_rows, for_pickle=for_pickle).document(state)


def check_format(number: Any) -> None:
    if type(number) is not int or number < 1:
        raise StorageError(f"These results have no valid format number ({number!r}).")
    if number > FORMAT:
        raise StorageError(
            f"These results were saved in format {number} by a newer sdlearn; this one reads "
            f"formats up to {FORMAT}. Upgrade sdlearn."
        )


@contextmanager
def reporting_damage(passed: type[Exception] = StorageError) -> Iterator[None]:
    try:
        yield
    except (StorageError, passed):
        raise
    except Exception as error:  # a damaged document can break any step
        raise StorageError(
            f"These results are damaged: a part is missing or does not fit ({error!r:.200})."
        ) from error


def unpack(document: Document) -> State:
    with reporting_damage():
        check_format(document.get("format"))
        for number in range(document["format"], FORMAT):
            document = MIGRATIONS[number](document)
        return State(Reader(document).decode(["record", document["root"]]))
