"""Digests of the user's code that a formula reaches, to tell on loading whether it changed.

Files hold these digests, so what goes into them is part of the format.
"""

from __future__ import annotations

import ast
import bisect
import dis
import functools
import hashlib
import linecache
import re
import sys
import types
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.formulas.operations import nested_code

_LIBRARIES = {"numpy", "scipy", "pandas", "patsy", "sklearn", "statsmodels", "sdlearn"}
_COSMETIC = {"ctx", "kind", "type_comment", "annotation", "returns", "decorator_list"}
_MUTATORS = {"append", "add", "extend", "setdefault", "update"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def fingerprint(value: Any, attributes: Collection[str]) -> tuple[str, str | None] | None:
    """Digests by bytecode and by source, or None if no code of the user's is reached.

    The first needs the same Python, the second needs the file. `attributes` are the names that
    may be looked up in a module.
    """
    walk = _Walk()
    walk.add(value, attributes, by_name=False)
    if not walk.parts:
        return None
    sources = [_source(one) for one in walk.functions]
    bytecode = _digest([walk.parts, [_instructions(one.__code__) for one in walk.functions]])
    return bytecode, None if None in sources else _digest([walk.parts, sources])


def is_unchanged(saved: tuple[str, str | None], now: tuple[str, str | None] | None) -> bool:
    return now is not None and any(a and a == b for a, b in zip(saved, now, strict=True))


def _digest(parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


class _Walk:
    """Data count only if they are found `by_name` in the code: the file holds all others."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.functions: list[types.FunctionType] = []
        self._packages: set[str] = set()
        self._seen: dict[Any, Any] = {}

    def _is_users(self, module: str | None, by_name: bool) -> bool:
        """An installed package counts only if the formula itself names something of it."""
        package = (module or "__main__").partition(".")[0]
        if package in _LIBRARIES or package in sys.stdlib_module_names:
            return False
        if not by_name:
            self._packages.add(package)
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in self._packages or not re.search("(site|dist)-packages", file)

    def _is_new(self, value: Any, *context: Any) -> bool:
        key = (id(value), *context)
        is_new, self._seen[key] = key not in self._seen, value
        return is_new

    def add(self, value: Any, attributes: Collection[str], by_name: bool = True) -> None:
        if value is None or isinstance(value, bytes | re.Pattern) or pd.api.types.is_scalar(value):
            self.parts += [_constant(value)] * by_name
        elif isinstance(value, types.ModuleType):
            if self._is_users(value.__name__, by_name):
                for name in sorted(vars(value).keys() & set(attributes)):
                    if not name.startswith("__") and self._is_new(value, name):
                        self.add(vars(value)[name], attributes)
        elif isinstance(value, types.FunctionType | type):
            self._add_code(value, by_name)
        elif self._is_new(value) or isinstance(value, tuple | frozenset):
            self.parts += [value.__name__] if by_name and isinstance(value, np.ufunc) else []
            for one in self._contents(value, by_name):
                self.add(one, attributes, by_name)

    def _contents(self, value: Any, by_name: bool) -> list[Any]:
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(value, key=str)
        if isinstance(value, np.ndarray | pd.Index):
            return [value.tolist()] if by_name else []
        if isinstance(value, pd.Series | pd.DataFrame):
            return [value.to_dict()] if by_name else []
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        wrapped = [getattr(value, name, None) for name in ("__wrapped__", "pyfunc", "fget")]
        own = getattr(value, "__dict__", {})
        if isinstance(value, types.SimpleNamespace):
            return [own]
        if self._is_users(type(value).__module__, by_name):
            return [type(value), own]
        return [one for one in wrapped if callable(one)]

    def _add_code(self, value: Any, by_name: bool) -> None:
        is_class = isinstance(value, type)
        home = value.__module__ if is_class else value.__globals__.get("__name__")
        if not self._is_new(value):
            return
        if not self._is_users(home, by_name):
            self.parts += [value.__name__] * by_name
            # A library's decorator, such as patsy's stateful_transform, may hold the user's code.
            self.add(vars(value).get("__wrapped__", ()), (), by_name)
        elif is_class:
            self.parts.append("class")
            for name, member in sorted(vars(value).items()):
                file = getattr(getattr(member, "__code__", None), "co_filename", "<")
                is_written = file[0] != "<"
                if is_written or not re.fullmatch(r"__.*__|_.*_|_abc_impl", name):
                    self.add((name, member), ())
            self.add([one for one in value.__bases__ if self._is_users(one.__module__, True)], ())
        else:
            self._add_function(value)

    def _add_function(self, function: types.FunctionType) -> None:
        self.parts.append("function")
        self.functions.append(function)
        codes = list(nested_code(function.__code__))
        attributes = {name for code in codes for name in code.co_names}
        read = {one.argval for code in codes for one in _steps(code) if one.opname == "LOAD_GLOBAL"}
        variables = {name: function.__globals__.get(name) for name in read}
        for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                variables[name] = cell.cell_contents
        named = [variables[name] for name in sorted(variables.keys() - _names_written(codes))]
        self.add([function.__defaults__, function.__kwdefaults__, named], attributes)


def _constant(value: Any) -> str:
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    # The last digits of a computed constant differ between machines.
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    return [one for one in dis.get_instructions(code) if one.opname not in ("NOP", "EXTENDED_ARG")]


def _names_written(codes: list[types.CodeType]) -> set[str]:
    """Counters and caches, which differ from run to run."""
    written = set()
    for steps in map(_steps, codes):
        for step, second, third in zip(steps, steps[1:], [*steps[2:], steps[0]], strict=False):
            mutates = second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _MUTATORS
            is_changed = mutates or third.opname == "STORE_SUBSCR"
            is_loaded = step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF") or (is_loaded and is_changed):
                written.add(step.argval)
    return written


def _instructions(code: types.CodeType) -> list[Any]:
    steps = _steps(code)
    offsets = [one.offset for one in steps]

    def argument(step: dis.Instruction) -> Any:
        if isinstance(step.argval, types.CodeType):
            return _instructions(step.argval)
        if step.opname == "KW_NAMES":  # Python 3.11 does not look these up
            return code.co_consts[step.arg or 0]
        if isinstance(step.argval, frozenset):
            return sorted(map(repr, step.argval))
        return bisect.bisect_left(offsets, step.argval) if step.opcode in _JUMPS else step.argval

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [arguments, *((one.opname, repr(argument(one))) for one in steps)]


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[ast.Module, list[types.CodeType]]:
    compiled = compile(text, "<helper>", "exec", dont_inherit=True)
    return ast.parse(text), list(nested_code(compiled))


def _source(function: types.FunctionType) -> list[Any] | None:
    """Its syntax; None if its file is gone, or was edited after it was imported."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        tree, compiled = _parsed("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    on_its_line = [one for one in compiled if one.co_firstlineno == code.co_firstlineno]
    if _instructions(code) not in map(_instructions, on_its_line):
        return None
    return [
        _syntax(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]


def _syntax(node: Any) -> Any:
    """As `ast.dump`, but alike in every Python, and without docstrings or annotations."""
    if isinstance(node, list):
        return [_syntax(one) for one in node if not _is_docstring(one)]
    if not isinstance(node, ast.AST):
        return repr(node)
    parts = [(name, one) for name, one in ast.iter_fields(node) if name not in _COSMETIC]
    present = [(name, _syntax(one)) for name, one in parts if one is not None and one != []]
    return [type(node).__name__, sorted(present)]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
