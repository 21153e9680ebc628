"""The file: a zip archive of one JSON document and its ``.npy`` arrays, written atomically."""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdlearn.exceptions import InputTypeError, StorageError
from sdlearn.storage.format import check_format

_DOCUMENT = "sdlearn.json"
_ARRAY = "$array"


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Give a file name.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write(packed: dict[str, Any], path: Any) -> None:
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, True, 1) as archive,
    ):

        def store(array: Any) -> dict[str, str]:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {_ARRAY: name}

        archive.writestr(_DOCUMENT, json.dumps(packed, default=store))


def read(path: Any) -> dict[str, Any]:
    source = _as_path(path)
    with open(source, "rb") as file:
        start = file.read(2)
        if start != b"PK":
            hint = (
                " It looks like a pickle: open it with pickle.load." if start[:1] == b"\x80" else ""
            )
            state = "is not a file saved by sdlearn" if len(start) == 2 else "is empty or truncated"
            raise StorageError(f"{source} {state}.{hint}")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive, source)
        except StorageError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise StorageError(f"{source} is truncated or damaged ({error}).") from None


def _read_archive(archive: zipfile.ZipFile, source: Path) -> dict[str, Any]:
    if _DOCUMENT not in archive.namelist():
        raise StorageError(f"{source} is not a file saved by sdlearn.")
    text = archive.read(_DOCUMENT)
    outline = json.loads(text)
    check_format(outline.get("format") if isinstance(outline, dict) else None)

    def fetch(node: dict[str, Any]) -> Any:
        if _ARRAY not in node:
            return node
        return np.load(io.BytesIO(archive.read(node[_ARRAY])), allow_pickle=False)

    return dict(json.loads(text, object_hook=fetch))
