"""Finished runs on disk, one JSON line each, so that an interrupted study resumes."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from sdlearn.storage.format import versions

Record = dict[str, Any]
_MOST_RERUN = 3
_SCORES = ("value", "misclassification", "prediction_error", "error")


def fingerprint(method: Any, *settings: Any) -> str:
    """A digest of the method's own source, the study's settings and the libraries' versions."""
    source = ""
    with suppress(OSError, TypeError):  # as for a partial, or code typed at a prompt
        source = inspect.getsource(method)
    return hashlib.sha256(repr((source, settings, versions())).encode()).hexdigest()


class Checkpoint:
    """The file of a study's finished runs. With no directory it keeps nothing."""

    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self._path = None if directory is None else Path(directory, "runs.jsonl")
        self._records: list[Record] = []
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            for line in self._path.read_text(encoding="utf-8", errors="replace").splitlines():
                with suppress(json.JSONDecodeError):  # cut short by the interruption
                    self._records.append(json.loads(line))
        self._records = [one for one in self._records if isinstance(one, dict) and not one["error"]]

    def resume(self, mark: str, rerun: Callable[[int], Record]) -> tuple[str, dict[int, Record]]:
        """The mark for new runs, and the stored ones that still hold, by number.

        A method may rest on anything, so some of its stored runs are done again. Only if they come
        out the same are the others trusted. Otherwise a new series starts beside them.
        """
        series: dict[str, dict[int, Record]] = {}
        for one in self._records:
            if str(one.get("fingerprint")).startswith(mark):
                series.setdefault(one["fingerprint"], {})[one["run"]] = one
        again = cache(rerun)
        for name, runs in reversed(series.items()):
            tried = sorted(runs)[: min(1 + len(runs) // 10, _MOST_RERUN)]
            if all(_scores(again(run)) == _scores(runs[run]) for run in tried):
                return name, runs
        return f"{mark}-{len(series)}", {}

    def add(self, records: Iterable[Record]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                # The break comes first, to end any line that was cut short.
                file.write("".join(f"\n{json.dumps(one)}" for one in records))


def _scores(record: Record) -> str:
    return json.dumps([record.get(name) for name in _SCORES])
