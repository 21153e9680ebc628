"""Finished runs on disk, one JSON line each, so that an interrupted study resumes."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class Checkpoint:
    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self._path = None if directory is None else Path(directory, "runs.jsonl")
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)

    def finished(self) -> list[dict[str, Any]]:
        """Failed runs are left out, and so are tried again."""
        if self._path is None or not self._path.exists():
            return []
        records = []
        for line in self._path.read_text(encoding="utf-8", errors="replace").splitlines():
            try:
                records.append(json.loads(line))
            except json.JSONDecodeError:  # cut short by the interruption
                continue
        return [one for one in records if _can_be_reused(one) and one["error"] is None]

    def add(self, records: Iterable[dict[str, Any]]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                # The break comes first, to end any line that was cut short.
                file.write("".join(f"\n{json.dumps(r)}" for r in records if _can_be_reused(r)))


def _can_be_reused(record: Any) -> bool:
    return isinstance(record, dict) and record.get("fingerprint") is not None
