"""The file: a zip archive of one JSON document and its ``.npy`` arrays, written atomically."""

from __future__ import annotations

import functools
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sdlearn.exceptions import InputError, InputTypeError, StorageError
from sdlearn.storage.format import Document, check_format

_DOCUMENT = "sdlearn.json"
_ARRAY = "$array"
_BEST_COMPRESSION = 1032  # the limit of the deflate method


@dataclass(frozen=True)
class Limits:
    """In bytes: of the file, of its document, and of all the arrays that are read."""

    file: float
    document: float
    arrays: float


@dataclass(frozen=True)
class StoredArray:
    """One that is read only if it is needed."""

    read: Callable[[], Any]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = _as_path(path).resolve()
    if not (folder := target.parent).is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {folder} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Give a file name.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x+b") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write(document: Document, path: Any, verify: Callable[[Document], object]) -> None:
    """`verify` gets what was written, read back, and may raise before `path` is touched."""
    with replacing(path) as file:
        _write_archive(document, file)
        verify(_read_file(file, _as_path(path)))


def _write_archive(document: Document, file: IO[bytes]) -> None:
    names: dict[int, str] = {}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, True, 1) as archive:

        def store(array: Any) -> dict[str, str]:
            if id(array) not in names:
                names[id(array)] = f"arrays/{len(names)}.npy"
                with archive.open(names[id(array)], "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
            return {_ARRAY: names[id(array)]}

        archive.writestr(_DOCUMENT, json.dumps(document, default=store))


def read(path: Any) -> Document:
    source = _as_path(path)
    with open(source, "rb") as file:
        return _read_file(file, source)


@contextmanager
def opened(path: Any, limits: Limits) -> Iterator[Document]:
    """The document of a file that is not trusted, with a `StoredArray` for each array."""
    source, sizes = _as_path(path), []

    def check(size: int, limit: float) -> None:
        if size > limit:
            raise StorageError(
                f"{source} is too large: it holds {size:,} bytes against a limit of {limit:,}. "
                "Have it saved with remove_data=True."
            )

    @functools.cache
    def array(name: str) -> Any:
        sizes.append(archive.getinfo(name).file_size)
        check(sum(sizes), limits.arrays)
        return _read_array(archive, name)

    if source.exists() and not source.is_file():
        raise StorageError(f"{source} is not a file.")
    check(source.stat().st_size, limits.file)
    with open(source, "rb") as file, _archive(file, source) as archive:
        check(archive.getinfo(_DOCUMENT).file_size, limits.document)
        yield _document(archive, lambda name: StoredArray(functools.partial(array, name)))


def _read_file(file: IO[bytes], source: Path) -> Document:
    with _archive(file, source) as archive:
        return _document(archive, functools.cache(functools.partial(_read_array, archive)))


@contextmanager
def _archive(file: IO[bytes], source: Path) -> Iterator[zipfile.ZipFile]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(2)
    if start != b"PK":
        hint = " It looks like a pickle: open it with pickle.load." if start[:1] == b"\x80" else ""
        state = "is not a file saved by sdlearn" if len(start) == 2 else "is empty or truncated"
        raise StorageError(f"{source} {state}.{hint}")
    try:
        with zipfile.ZipFile(file) as archive:
            _check_size(archive, size, source)
            if _DOCUMENT not in archive.namelist():
                raise StorageError(f"{source} is not a file saved by sdlearn.")
            yield archive
    except (StorageError, InputError):
        raise
    except MemoryError:
        raise StorageError(f"{source} needs more memory than is free here.") from None
    except Exception as error:  # zipfile, zlib, json and numpy each have errors of their own
        raise StorageError(f"{source} is truncated or damaged ({error}).") from None


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows
        return math.inf


def _check_size(archive: zipfile.ZipFile, size: int, source: Path) -> None:
    declared = sum(member.file_size for member in archive.infolist())
    if declared > _BEST_COMPRESSION * size:
        raise ValueError(f"it declares {declared:,} bytes, which {size:,} cannot hold")
    if declared > _memory():
        raise StorageError(f"{source} declares {declared:,} bytes, more than this machine has.")


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    """numpy allocates whatever the header declares, so that is checked first."""
    with archive.open(name) as member:
        is_first_version = npy.read_magic(member) == (1, 0)
        header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = header(member)
        declared = math.prod(shape) * max(dtype.itemsize, 1)
        held = archive.getinfo(name).file_size - member.tell()
        if declared != held:
            raise ValueError(f"{name} declares {declared:,} bytes, but holds {held:,}")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _document(archive: zipfile.ZipFile, array: Callable[[str], Any]) -> Document:
    with archive.open(_DOCUMENT) as member:
        text = member.read(archive.getinfo(_DOCUMENT).file_size)
    outline = json.loads(text)
    check_format(outline.get("format") if isinstance(outline, dict) else None)

    def fetch(node: dict[str, Any]) -> Any:
        return array(node[_ARRAY]) if _ARRAY in node else node

    return dict(json.loads(text, object_hook=fetch))
