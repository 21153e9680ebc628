"""A digest of everything that a method or a design can reach, to tell when it has changed."""

from __future__ import annotations

import dis
import functools
import hashlib
import importlib
import importlib.metadata
import re
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn", "xgboost")
# Code with these names takes its settings from somewhere that cannot be seen from here.
_READS_THE_WORLD = re.compile(
    r"eval|exec|globals|__import__|import_module|input|environ|getenv|argv|subprocess|urlopen"
    r"|read(lines?|_\w+)?|load(txt|_model)?|genfromtxt|fromfile|scan_\w+|loadmat|memmap|connect"
    r"|ExcelFile|HDFStore|Booster|ConfigParser|listdir|iterdir|r?glob|modules|vars"
)
_WRITE_MODE = re.compile(r"[wax][bt]?")
_CLASS_CACHES = {"__dict__", "__weakref__", "__slotnames__", "_abc_impl", "__firstlineno__"}


class _Opaque(Exception):
    """A change cannot be ruled out."""


def fingerprint(*values: Any) -> str | None:
    """Equal only if the code, settings, data and libraries are. None if that cannot be known."""
    digest = _Digest()
    try:
        digest.add((_environment(), values))
        digest.add_names_in_use()
    except Exception:  # the user's objects can raise anything when they are taken apart
        return None
    return digest.hash.hexdigest()[:32]


@functools.cache
def _environment() -> list[Any]:
    sources = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        sources.update(path.read_bytes())
    return [sys.version_info[:2], sources.hexdigest(), *map(_version, _LIBRARIES)]


def _version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


@functools.cache
def _is_a_private_build(distribution: str) -> bool:
    """Installed from a folder or a repository, whose code changes under one version number."""
    try:
        files = importlib.metadata.distribution(distribution)
    except importlib.metadata.PackageNotFoundError:
        return False
    # conda records a build folder for every package, and those are releases.
    is_conda = "conda" in (files.read_text("INSTALLER") or "")
    return files.read_text("direct_url.json") is not None and not is_conda


def _library(module_name: str | None) -> str | None:
    """The name and version of an installed library; None for the user's own code."""
    top = (module_name or "__main__").partition(".")[0]
    if top == _PACKAGE.name or top in sys.builtin_module_names:
        return top
    module = sys.modules.get(top)
    file = getattr(module, "__file__", None)
    if top == "__main__" or file is None:
        return None
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        version = getattr(module, "__version__", None) or _version(top)
        return None if version is None or _is_a_private_build(top) else f"{top} {version}"
    return top if Path(file).is_relative_to(sysconfig.get_path("stdlib")) else None


def _is_importable(value: Any) -> bool:
    found: Any = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value


def _is_a_reader(function: Any) -> bool:
    """A library's function that reads from outside, under whatever name it was imported."""
    name = getattr(function, "__name__", None)
    reads = isinstance(name, str) and (name == "open" or _READS_THE_WORLD.fullmatch(name))
    return bool(reads) and _library(getattr(function, "__module__", None)) is not None


def _opens_to_read(steps: list[dis.Instruction]) -> bool:
    """Whether some ``open`` lacks a mode that only writes, as a log's has."""
    opened = sum(step.argval == "open" and step.opname != "LOAD_CONST" for step in steps)
    texts = [one.argval for one in steps if one.opname == "LOAD_CONST" and type(one.argval) is str]
    writes = any(re.match("write|print|dump", str(step.argval)) for step in steps)
    return opened > writes * sum(bool(_WRITE_MODE.fullmatch(text)) for text in texts)


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._modules: dict[int, dict[str, Any]] = {}
        self._formula_words: set[str] = set()
        self._attributes: set[str] = set()

    def _write(self, *parts: object) -> None:
        self.hash.update(ascii(parts).encode())

    def add(self, value: Any) -> None:
        kind = type(value)
        if value is None or value is ... or kind in (bool, int, float, complex, bytes, str):
            self._write(value)
            if kind is str and value.isidentifier():  # getattr may be given it
                self._attributes.add(value)
            elif kind is str and re.search(r"[~()<>*+]", value):  # a formula, or a piece of one
                self._formula_words.update(re.findall(r"\w+", value))
        elif kind in (tuple, list):
            self._write(kind.__name__, len(value))
            for item in value:
                self.add(item)
        elif kind in (set, frozenset):
            self.add(["set", *sorted(value, key=repr)])
        elif kind in (dict, types.MappingProxyType):
            self.add(["dict", *value.items()])
        elif id(value) in self._seen:
            self._write("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value  # held, so that its id is not reused
            self.add(self._parts(value))

    def add_names_in_use(self) -> None:
        """Formulas name globals in text, and code names the attributes of the user's modules."""
        done: set[tuple[int, str]] = set()
        while True:
            spaces = [(space, self._formula_words) for space in self._globals.values()]
            spaces += [(s, self._attributes | self._formula_words) for s in self._modules.values()]
            fresh = [
                (space, name)
                for space, words in spaces
                for name in sorted(words & space.keys())
                if (id(space), name) not in done and not name.startswith("__")
            ]
            if not fresh:
                return
            for space, name in fresh:
                done.add((id(space), name))
                self.add((name, space[name]))

    def _parts(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            if _library(value.__name__) is None:
                self._modules[id(value)] = vars(value)
            return "module", value.__name__, _library(value.__name__)
        if callable(value) and _is_a_reader(value):
            raise _Opaque
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return "method", value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod):
            return type(value).__name__, value.__func__
        if isinstance(value, property):
            return "property", value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return "cached property", value.func
        if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            return "slot", value.__name__
        if isinstance(value, pd.DataFrame):
            return "frame", value.columns, [column for _, column in value.items()]
        if isinstance(value, pd.Series):
            return "series", value.name, value.index, value.dtype, value.to_numpy()
        if type(value) is np.ndarray:
            is_raw = not value.dtype.hasobject
            content = hashlib.sha256(value.tobytes()).hexdigest() if is_raw else value.tolist()
            return "array", str(value.dtype), value.shape, content
        return _reduced(value)

    def _class_parts(self, cls: type) -> Any:
        library = _library(cls.__module__)
        if library is not None and "<locals>" not in cls.__qualname__:
            return "class", library, cls.__module__, cls.__qualname__
        members = {key: one for key, one in vars(cls).items() if key not in _CLASS_CACHES}
        members.pop("__doc__", None)
        return "class", cls.__qualname__, cls.__bases__, members

    def _function_parts(self, function: types.FunctionType) -> Any:
        library = _library(function.__globals__.get("__name__"))
        closure = [_content(cell) for cell in function.__closure__ or ()]
        settings = function.__defaults__, function.__kwdefaults__, closure, vars(function)
        if library is not None:
            # A library's decorator may be holding a function of the user's.
            is_own = _library(function.__module__) is not None and _is_importable(function)
            code = function.__code__
            return library, function.__qualname__, None if is_own else (code.co_code, settings)
        self._globals[id(function.__globals__)] = function.__globals__
        return "function", self._code_parts(function.__code__, function), settings

    def _code_parts(self, code: types.CodeType, function: types.FunctionType) -> Any:
        names, steps = set(code.co_names), list(dis.get_instructions(code))
        if any(map(_READS_THE_WORLD.fullmatch, names)) or _opens_to_read(steps):
            raise _Opaque
        self._attributes |= names
        used: list[Any] = []
        for step in steps:
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used.append((step.argval, function.__globals__[step.argval]))
            elif step.opname == "IMPORT_NAME":
                source = step.argval
                used += [importlib.import_module(source), sys.modules[source.partition(".")[0]]]
            elif step.opname == "IMPORT_FROM":
                __import__(source, fromlist=[step.argval])  # a submodule may not be loaded yet
        constants = [
            self._code_parts(one, function) if isinstance(one, types.CodeType) else one
            for one in code.co_consts
            if one is None or one is not function.__doc__
        ]
        signature = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
        handlers = getattr(code, "co_exceptiontable", None)
        return code.co_code, handlers, code.co_names, signature, constants, used


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return "empty cell"


def _reduced(value: Any) -> Any:
    """An object as pickle would take it apart; that fails for locks, files and connections."""
    if isinstance(value, np.ufunc):
        if "vectorized" in value.__name__:
            raise _Opaque
        return "ufunc", value.__name__
    if isinstance(value, Mapping) and type(value).__module__ == "os":
        raise _Opaque
    parts = value.__reduce_ex__(4)
    if isinstance(parts, str):  # pickled by name, which says nothing of what it does
        if hasattr(value, "__wrapped__"):
            return "wrapper", value.__wrapped__
        library = _library(getattr(value, "__module__", None) or type(value).__module__)
        if library is None:
            raise _Opaque
        return library, parts
    return type(value), parts[:3], [list(items or ()) for items in parts[3:5]]
