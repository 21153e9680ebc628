"""Finished runs on disk, one JSON line each, so that an interrupted study resumes."""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.simulation.runs import Split

_SIMPLE = (str, int, float, bool, tuple, list, dict, type(None))


def _describe(value: Any, depth: int = 0) -> str:
    """A method's code and settings, as far as they can be seen, without memory addresses."""
    if isinstance(value, functools.partial):
        parts = [value.func, *value.args, *sorted(value.keywords), *value.keywords.values()]
    elif inspect.isfunction(value) and depth < 4:
        code = value.__code__
        named = [value.__globals__[name] for name in code.co_names if name in value.__globals__]
        parts = [code, value.__defaults__, value.__kwdefaults__]
        parts += [cell.cell_contents for cell in value.__closure__ or ()]
        parts += [one for one in named if isinstance(one, _SIMPLE) or inspect.isfunction(one)]
    elif inspect.iscode(value):
        parts = [value.co_code, value.co_names, *value.co_consts]
    elif isinstance(value, set | frozenset):
        parts = [*sorted(map(repr, value))]
    else:
        return re.sub(r" at 0x\w+", "", repr(value))
    return f"({', '.join(_describe(part, depth + 1) for part in parts)})"


def fingerprint(first_split: Split, method: Any) -> str:
    """Changes with the design, the seed or the method, so stale runs are never reused."""
    digest = hashlib.sha256(_describe(method).encode())
    for table in (first_split.train, first_split.test):
        digest.update(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes())
    digest.update(np.concatenate([first_split.outcome, first_split.chance]).tobytes())
    return digest.hexdigest()[:16]


class Ledger:
    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self._path = None if directory is None else Path(directory, "runs.jsonl")
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)

    def finished(self) -> list[dict[str, Any]]:
        """Failed runs are left out, and so are tried again."""
        if self._path is None or not self._path.exists():
            return []
        records = []
        for line in self._path.read_text(encoding="utf-8").splitlines():
            try:
                records.append(json.loads(line))
            except json.JSONDecodeError:  # cut short by the interruption
                continue
        return [record for record in records if record["error"] is None]

    def add(self, records: Iterable[dict[str, Any]]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                # The break comes first, to end any line that was cut short.
                file.write("".join(f"\n{json.dumps(record)}" for record in records))
