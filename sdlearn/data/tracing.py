"""Prove that a user's function works row by row, so that new rows need not go one by one.

The function is called on stand-ins for its columns, which allow only the steps that
`is_row_by_row` knows. They show no value, length or type, so no branch can depend on the data.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.operations import Operand, Operation, function_name, is_row_by_row, member

_ROWS = 3
_BINARY = {
    **{"add": "+", "sub": "-", "mul": "*", "truediv": "/", "floordiv": "//", "mod": "%"},
    **{"pow": "**", "and": "&", "or": "|", "xor": "^"},
}
_ONE_WAY = {
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
    **{"neg": "negative", "pos": "positive", "invert": "~", "abs": "abs"},
}
_FORBIDDEN = "len iter bool array contains float int index hash repr setitem setattr"


class _Unproven(BaseException):
    """Not an Exception, so that the function's own handlers let it through."""


class _Column:
    def __init__(self, operand: Operand, faults: list[str]) -> None:
        vars(self).update(_operand=operand, _faults=faults)

    def _give_up(self, *_: Any, **__: Any) -> Any:
        self._faults.append("unproven")  # in case a bare except swallows the signal
        raise _Unproven

    def _step(
        self,
        name: str,
        compute: Callable[..., Any],
        args: Sequence[Any],
        options: Mapping[str, Any],
        function: Any = None,
    ) -> _Column:
        keywords = {key: _operand(one) for key, one in options.items()}
        operation = Operation(name, list(map(_operand, args)), keywords, function)
        if "inplace" in options or not is_row_by_row(operation):
            self._give_up()
        data = {key: one.data for key, one in keywords.items()}
        value = compute(*(one.data for one in operation.args), **data)
        return _Column(Operand(value, name, varies=True), self._faults)

    def __getattr__(self, attribute: str) -> Any:
        name, found = member(self._operand, attribute), getattr(self._operand.data, attribute)
        if not callable(found):
            return self._step(name, lambda _: found, [self], {})
        return lambda *a, **k: self._step(name, lambda _, *b, **c: found(*b, **c), [self, *a], k)

    def __getitem__(self, key: Any) -> _Column:
        return self._step(member(self._operand, "[]"), operator.getitem, [self, key], {})

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self._give_up()
        return self._step(function_name(ufunc), ufunc, args, {}, ufunc)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> _Column:
        return self._step(function_name(function), function, args, options, function)

    __class__ = property(_give_up)  # type: ignore[assignment]  # what isinstance asks for


def _operator(word: str, name: str, *, reflected: bool = False) -> Callable[..., Any]:
    compute = getattr(operator, f"__{word}__")
    return lambda *args: args[0]._step(name, compute, args[::-1] if reflected else args, {})


for _word, _name in (_BINARY | _ONE_WAY).items():
    setattr(_Column, f"__{_word}__", _operator(_word, _name))
for _word, _name in _BINARY.items():
    setattr(_Column, f"__r{_word}__", _operator(_word, _name, reflected=True))
for _word in _FORBIDDEN.split():
    setattr(_Column, f"__{_word}__", _Column._give_up)


def _operand(value: Any) -> Operand:
    if type(value) is _Column:
        return value._operand
    if type(value) in (list, tuple):
        items = list(map(_operand, value))
        if any(one.varies for one in items):
            return Operand(type(value)(one.data for one in items), "list", True, items=items)
    return Operand(value)


def works_row_by_row(operation: Operation, value: Any) -> bool:
    """Whether a call of the user's function, which gave `value`, is proved to."""
    function, faults = operation.function, list[str]()
    is_python = inspect.isfunction(getattr(function, "func", function))
    if not is_python or not all(one.by_row and one.items is None for one in operation.operands):
        return False

    def stand_in(operand: Operand) -> Any:
        if not operand.varies:
            return operand.data
        return _Column(replace(operand, data=operand.data[:_ROWS].copy()), faults)

    try:
        options = {key: stand_in(one) for key, one in operation.options.items()}
        result = function(*map(stand_in, operation.args), **options)
        if faults or type(result) is not _Column:
            return False
        return bool(_table(result._operand.data).equals(_table(value[:_ROWS])))
    except (_Unproven, Exception):  # the user's own code can raise anything
        return False


def _table(values: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values))
