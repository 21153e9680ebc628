"""What is known of each step of a term: whether it works row by row, and fills missing values."""

from __future__ import annotations

import dis
import functools
import inspect
import re
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from sdlearn.data.formulas import transforms
from sdlearn.options import Array


@dataclass
class Operand:
    """A value inside a term.

    `undefined` marks the rows whose value rests on a missing one, even if it no longer shows, as
    in ``x > 0``. `made_by` is the name of the operation that gave it.
    """

    data: Any
    made_by: str = "constant"
    varies: bool = False
    by_row: bool = True
    undefined: Any = np.False_
    handles_missing: bool = False
    items: list[Operand] | None = None


@dataclass
class Operation:
    """An operator ("+"), a function ("np.where"), or a method or attribute (".map", "dt.hour")."""

    name: str
    args: list[Operand]
    options: dict[str, Operand] = field(default_factory=dict)
    function: Any = None

    @property
    def operands(self) -> list[Operand]:
        return [*self.args, *self.options.values()]

    def argument(self, position: int, keyword: str) -> Operand | None:
        return self.args[position] if position < len(self.args) else self.options.get(keyword)


def _names(prefix: str, names: str) -> set[str]:
    return {prefix + name for name in names.split()}


COMPARISONS = _names("", "== != < <= > >=") | _names(".", "eq ne lt le gt ge between")
_TESTS = (
    _names(".", "isna isnull notna notnull")
    | _names("pd.", "isna notna")
    | _names("np.", "isnan isnat isfinite")
)
_FILLS = _names(".", "fillna combine_first")
_SKIP_MISSING = _names("np.", "nan_to_num fmax fmin nansum nanmean nanmax nanmin nanmedian nanprod")
_SKIP_MISSING |= _names(".", "ffill bfill interpolate transform sum mean median max min")
_ELEMENTWISE = (
    COMPARISONS
    | _TESTS
    | _FILLS
    | _names("", "+ - * / // % ** & | ^ ~ negative positive abs round pow I")
    | _names(".", "abs round clip where mask astype values to_numpy copy str dt cat")
    | _names(".", "add sub mul div truediv floordiv mod pow radd rsub rmul rdiv")
    | _names("np.", "where select clip round around nan_to_num asarray array column_stack")
    | _names("np.", "float64 int64 isclose")
    | _names("pd.", "to_numeric to_timedelta")
)
_LOOKUPS = (
    _names(".", "map apply isin replace")
    | _names("np.", "isin digitize interp")
    | _names("pd.", "cut Categorical")
    | _names("cat.", "add_categories set_categories")
)
_ACROSS_ROWS = _names("str.", "cat get_dummies extractall repeat") | _names("dt.", "freq")
_ACCESSORS = {".str": "str", ".dt": "dt", ".cat": "cat", "fixed categories": "cat"}
_DISTRIBUTION_METHODS = _names("", "cdf logcdf sf logsf pdf logpdf pmf logpmf ppf isf")
_ROW_OPTIONS = {"axis", "method", "limit", "expand", "downcast", "ambiguous"}
QUANTILES = {".quantile"} | _names("np.", "quantile percentile nanquantile nanpercentile")
_LIBRARIES = ("numpy", "pandas", "scipy", "patsy")
_MISSING_WORDS = re.compile(
    r"fillna|combine_first|is_?(na|nan|nat|null|finite)|not_?(na|null)|nan_to_num|interpolate"
    r"|[fb]fill|fm(ax|in)|nan(sum|mean|max|min|median)|\w*Imputer"
)

_FUNCTIONS: dict[int, str] = {
    id(getattr({"np": np, "pd": pd}[name[:2]], name[3:])): name
    for name in sorted(_ELEMENTWISE | _LOOKUPS | _SKIP_MISSING | QUANTILES | {"pd.to_datetime"})
    if name.startswith(("np.", "pd."))
} | {id(one): one.__name__ for one in (abs, round, pow, patsy.builtins.I, patsy.builtins.C)}


def function_name(function: Any) -> str:
    """Found by identity, so that no alias or namesake can mislead."""
    return _FUNCTIONS.get(id(function), "function")


def is_users_function(value: Any) -> bool:
    inner = getattr(value, "func", None) or getattr(value, "pyfunc", value)
    home = str(getattr(inner, "__module__", None) or "builtins").partition(".")[0]
    return callable(value) and home not in ("builtins", "math", *_LIBRARIES)


def member(owner: Operand, name: str) -> str:
    """The name of the operation that is this attribute or method."""
    return f"{_ACCESSORS.get(owner.made_by, '')}.{name}"


def _is_elementwise(function: Any) -> bool:
    """A ufunc, or a method of one of SciPy's univariate distributions."""
    if isinstance(function, np.ufunc):
        return function.signature is None
    is_distribution = getattr(function, "__module__", "") == "scipy.stats._distn_infrastructure"
    return is_distribution and getattr(function, "__name__", "") in _DISTRIBUTION_METHODS


def is_scalar(value: Any) -> bool:
    is_type = isinstance(value, type | np.dtype | pd.api.extensions.ExtensionDtype)
    return is_type or pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def has_rows(value: Any, n_rows: int) -> bool:
    is_table = isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray)
    return is_table and value.shape[:1] == (n_rows,)


def is_row_by_row(operation: Operation) -> bool:
    """Whether each row of the result certainly depends on that row of the operands alone."""
    name, operands = operation.name, operation.operands
    if transforms.kind_of(operation.function) or name == "C":
        # Their other arguments are read once, at fit.
        is_tensor = transforms.kind_of(operation.function) == "te"
        return all(one.by_row for one in (operation.args if is_tensor else operands[:1]))
    if not all(one.by_row for one in operands) or _ROW_OPTIONS & set(operation.options):
        return False
    if name == "list":
        return True
    only_first_varies = operands[0].items is None and not any(one.varies for one in operands[1:])
    if name in _LOOKUPS:
        return only_first_varies and _is_a_fixed_lookup(operation)
    if name == "cat.codes":
        return operands[0].made_by == "fixed categories"
    if name.startswith(("str.", "dt.")):
        return only_first_varies and name not in _ACROSS_ROWS
    if name == "pd.to_datetime":
        form = operation.options.get("format")
        return only_first_varies and form is not None and "%" in str(form.data)
    if name == ".astype" and not _has_a_stable_type(operands[0]):
        return operands[-1].data in (int, float, bool, "int", "float", "bool", "category")
    if name == "np.where" and len(operands) != 3:  # with one argument it lists positions
        return False
    if name in ("np.select", "np.column_stack"):
        operands = [item for one in operands for item in one.items or [one]]
    return (_is_elementwise(operation.function) or name in _ELEMENTWISE) and _line_up(operands)


def _line_up(operands: list[Operand]) -> bool:
    varying = [one for one in operands if one.varies]
    return (
        all(is_scalar(one.data) for one in operands if not one.varies)
        and all(one.items is None for one in varying)
        and len({getattr(one.data, "ndim", 1) for one in varying}) == 1
    )


def _has_a_stable_type(operand: Operand) -> bool:
    """One undefined row turns the other rows' 1 into 1.0, which reads differently as text."""
    kind = getattr(getattr(operand.data, "dtype", None), "kind", "O")
    return kind not in "mM" and (operand.made_by == "column" or kind not in "iuf")


def _is_a_fixed_lookup(operation: Operation) -> bool:
    receiver, *others = operation.operands
    if operation.name == "pd.cut":
        edges = operation.argument(1, "bins")
        return edges is not None and not is_scalar(edges.data)
    if operation.name == ".replace":  # with no replacement, pandas copies the row above
        return len(others) > 1 or any(isinstance(one.data, Mapping) for one in others)
    if operation.name in (".map", ".apply"):
        is_table = operation.name == ".map" and isinstance(others[0].data, Mapping | pd.Series)
        is_function = callable(others[0].data) and "by_row" not in operation.options
        return is_table or (is_function and _has_a_stable_type(receiver))
    return True


def missing_rows(value: Any, n_rows: int) -> Any:
    """The rows in which a value is visibly missing."""
    if not has_rows(value, n_rows):
        return np.False_
    absent = np.asarray(pd.isna(value))
    return absent if absent.ndim == 1 else absent.any(axis=tuple(range(1, absent.ndim)))


@functools.lru_cache
def _compares_with_itself(code: types.CodeType) -> bool:
    """As in ``v != v``, the old test for a missing value."""
    loaded: list[Any] = []
    for step in dis.get_instructions(code):
        if step.opname == "COMPARE_OP" and len(loaded) > 1 and loaded[-1] == loaded[-2]:
            return True
        if not step.opname.startswith("LOAD_FAST"):
            loaded = []
        else:  # from Python 3.13 one step may load two names
            loaded += step.argval if isinstance(step.argval, tuple) else [step.argval]
    return False


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def _mentions_missing(function: Any, depth: int = 0) -> bool:
    """Whether a user's function, or one that it calls, tests for missing values or fills them."""
    function = inspect.unwrap(getattr(function, "func", function))
    if function_name(function) in _TESTS | _SKIP_MISSING:
        return True
    home = str(getattr(function, "__module__", "")).partition(".")[0]
    if not inspect.isfunction(function) or home in _LIBRARIES:
        return False
    codes = list(nested_code(function.__code__))
    names = {name for code in codes for name in code.co_names}
    if any(map(_MISSING_WORDS.fullmatch, names)) or any(map(_compares_with_itself, codes)):
        return True
    called = filter(inspect.isfunction, map(function.__globals__.get, names))
    return depth < 3 and any(_mentions_missing(one, depth + 1) for one in called)


def _lists_missing(table: Any) -> bool:
    keys = table.index if isinstance(table, pd.Series) else table
    keys = keys if pd.api.types.is_list_like(keys) else [keys]
    return any(pd.api.types.is_scalar(key) and pd.isna(key) for key in keys)


def _fills_missing(operation: Operation) -> bool:
    """Whether the operation says what a missing value in its operands stands for."""
    name = operation.name
    if name in _TESTS | _SKIP_MISSING or {"na", "fill_value", "na_value"} & set(operation.options):
        return True
    if name in (".map", ".apply", ".pipe", ".replace", ".isin") and len(operation.operands) > 1:
        table = operation.operands[1].data
        return _mentions_missing(table) if callable(table) else _lists_missing(table)
    return name == "function" and _mentions_missing(operation.function)


def _either(operands: list[Operand], mask_of: Callable[[Operand], Any]) -> Any:
    mask = np.False_
    for one in operands:
        mask = mask | (mask_of(one) if one.items is None else _either(one.items, mask_of))
    return mask


def _truth(operand: Operand) -> Array:
    values = operand.data
    if isinstance(values, pd.Series):
        return values.to_numpy(dtype=object, na_value=False).astype(bool)
    return np.asarray(values, dtype=bool)


def _choices(operation: Operation) -> tuple[list[Operand], list[Operand], Operand] | None:
    """The conditions, the value under each, and the value otherwise."""
    name, args, nothing = operation.name, operation.args, Operand(None)
    if name == "np.where" and len(args) == 3:
        return [args[0]], [args[1]], args[2]
    if name in (".where", ".mask") and len(args) > 1 and not callable(args[1].data):
        other = operation.argument(2, "other") or nothing
        return ([args[1]], [args[0]], other) if name == ".where" else ([args[1]], [other], args[0])
    if name == "np.select" and len(args) > 1 and args[0].items:
        values = args[1].items or [nothing] * len(args[0].items)
        return args[0].items, values, operation.argument(2, "default") or nothing
    return None


def trace_missing(operation: Operation, n_rows: int) -> tuple[Any, bool]:
    """The rows that the operands leave undefined, and whether the operation deals with any."""

    def hidden(operand: Operand) -> Any:
        """Nothing can fill a missing value that has already been turned into a value."""
        if operand.made_by in (".str", ".dt") or not has_rows(operand.data, n_rows):
            return np.False_
        return operand.undefined & ~missing_rows(operand.data, n_rows)

    operands = operation.operands
    choices = _choices(operation)
    if choices and all(np.ndim(condition.data) <= 1 for condition in choices[0]):
        undefined = choices[2].undefined
        for condition, value in reversed(list(zip(*choices[:2], strict=False))):
            undefined = np.where(_truth(condition), value.undefined, undefined)
            undefined = undefined | condition.undefined
        return undefined, True
    if operation.name in _FILLS:
        filler = _either(operands[1:], lambda one: one.undefined)
        return hidden(operands[0]) | (missing_rows(operands[0].data, n_rows) & filler), True
    if _fills_missing(operation):
        return _either(operands, hidden), True
    undefined = _either(operands, lambda one: one.undefined)
    if operation.name in ("&", "|", "*"):
        # As in x.notna() & (x > 0), where the guard settles the answer.
        for guard in operands:
            if guard.handles_missing and getattr(guard.data, "dtype", None) == np.bool_:
                settles = _truth(guard) == (operation.name == "|")
                undefined = undefined & ~(settles & ~guard.undefined)
    return undefined, False
