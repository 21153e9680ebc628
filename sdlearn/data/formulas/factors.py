"""One factor on the training rows: which rows it can use, its checks, and what it learns."""

from __future__ import annotations

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.contrasts
import patsy.util

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import check_levels, is_primitive, label_array, plain, sort_labels
from sdlearn.data.columns.limits import MAX_COLUMNS
from sdlearn.data.columns.text import dates_error
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas.expressions import Evaluation, Expression, Memory
from sdlearn.data.formulas.new_columns import holds_plain_dates
from sdlearn.data.formulas.operations import Operand, missing_rows
from sdlearn.exceptions import Concern, DesignWarning, InputError
from sdlearn.options import Array, is_number, listing

Values = Any  # a Series, or an n×k array of floats


@dataclass(frozen=True, eq=False)
class Factor:
    """What a factor learned from the training rows. See `Formula.learned` for the fields."""

    expression: Expression
    memory: Memory
    converted: bool = False
    by_row: bool = True
    fills_missing: bool = False
    strict: bool = True
    n_columns: int | None = None
    levels: list[Any] | None = None
    level_names: list[str] | None = None
    contrasts: dict[str, Any] | None = None

    @property
    def width(self) -> int:
        return self.n_columns or max(len(self.levels or ()) - 1, 1)


def tidies_labels(expression: Expression) -> bool:
    return bool(re.search(r"\.(str[.\[]|map\(|replace\()", expression.code))


def shown(expression: Expression, columns: Columns, converted: bool) -> Columns:
    """The columns as the user holds them, or `converted`: text to categories, dates to times."""

    def one(column: pd.Series) -> pd.Series:
        if converted:
            return pd.to_datetime(column) if holds_plain_dates(column) else column
        if not cols.is_text(column) or expression.bare_column is not None:
            return column
        codes, levels = cols.codes_and_levels(column)
        held = pd.Series(label_array([*levels, np.nan])[codes], dtype=object)
        is_special = levels and isinstance(levels[0], pd.Period | pd.Interval)
        return pd.Series(held.tolist()) if is_special else held

    return {name: one(columns[name]) for name in expression.columns}


def cause_of(error: Exception) -> str:
    return str(getattr(error, "message", None) or f"{type(error).__name__}: {error}").rstrip(".")


def _first_pass(
    expression: Expression, columns: Columns, n_rows: int, native_types: bool, **options: bool
) -> tuple[Operand, Memory, bool]:
    """Evaluate and learn, on converted columns if the term, such as ``text.cat``, needs them."""
    errors = []
    # Codes that are made from text would be numbered afresh on new rows; a category's are fixed.
    order = (True, False) if re.search(r"\.codes\b", expression.code) else (False, True)
    for converted in order if native_types else (True,):
        try:
            memory, view = Memory(), shown(expression, columns, converted)
            evaluation = Evaluation(expression, view, n_rows, memory, learning=True, **options)
            return evaluation.run(), memory, converted
        except InputError:
            raise
        except Exception as error:  # the user's own code can raise anything
            errors.append(error)
    used = {name: columns[name] for name in expression.columns}
    for name, column in used.items():
        if cols.is_text(column) and "to_datetime(" not in expression.code:
            cols.check_not_text(column, f"Column {name!r}")
    advice = ""
    if any(one.dtype.kind in "mM" or holds_plain_dates(one) for one in used.values()):
        advice = " To count days write (end - start).dt.days + 1, or add pd.Timedelta(days=1)."
    raise InputError(f"{expression.code} cannot be computed. {cause_of(errors[0])}.{advice}")


def unusable_rows(expression: Expression, columns: Columns, n_rows: int) -> Array:
    """The rows with a missing value that the factor does not deal with itself."""
    columns = {name: columns[name] for name in expression.columns}
    absent = cols.any_missing(columns.values(), n_rows)
    if not absent.any() or expression.bare_column is not None:
        return absent

    def among(rows: Array) -> Array:
        size = int(rows.sum())
        result = _first_pass(expression, cols.take(columns, rows), size, native_types=True)[0]
        if not result.handles_missing:
            return absent[rows]
        return absent[rows] & (result.undefined | missing_rows(unboxed(result.data), size))

    with suppress(InputError):
        return among(np.ones(n_rows, dtype=bool))
    # Some step cannot take a missing value, so find the columns where it can.
    unusable = absent.copy()
    patterns = np.column_stack([cols.is_missing(column) for column in columns.values()])
    for pattern in np.unique(patterns[absent], axis=0):
        rows = ~absent | (patterns == pattern).all(axis=1)
        with suppress(InputError):
            unusable[rows] = among(rows)
    return unusable


def guessed_rows(expression: Expression, columns: Columns, unusable: Array) -> list[Concern]:
    """What was done where a user's function met missing values, as only its author can be sure."""
    n_rows, functions = len(unusable), expression.users_functions()
    names = [name for name in expression.columns if cols.is_missing(columns[name]).any()]
    if not functions or not names:
        return []
    absent = cols.any_missing((columns[name] for name in names), n_rows)
    kept, dropped = np.count_nonzero(absent & ~unusable), np.count_nonzero(absent & unusable)
    start = f"In {expression.code}, {listing(names)} is missing in {absent.sum()} row(s)."
    if kept:
        message = (
            f"{start} {kept} of them were kept, with the value that {functions[0]} gave, as it "
            "seems to deal with missing values. If it does not, drop those rows first."
        )
    else:
        with suppress(InputError):
            result = _first_pass(expression, columns, n_rows, native_types=True)[0]
            dropped = np.count_nonzero(absent & ~missing_rows(unboxed(result.data), n_rows))
        message = (
            f"{start} They were dropped, as {functions[0]} does not seem to deal with missing "
            "values. To keep them, compute the term as a column first."
        )
    return [(message, DesignWarning)] if kept or dropped else []


def _is_boxed(value: Any) -> bool:
    """Whether this is what C() returns."""
    return type(value) is type(patsy.builtins.C(None))


def unboxed(value: Any) -> Any:
    return value.data if _is_boxed(value) else value


def as_values(value: Any, n_rows: int, name: str) -> Values:
    """A factor's value as a Series, or as an array of floats if it has several columns."""
    value = unboxed(value)
    if isinstance(value, list | tuple):
        is_table = len(value) > 0 and isinstance(value[0], list | np.ndarray)
        value = np.array(value) if is_table else pd.Series(value)
    elif n_rows == 1 and np.ndim(value) == 0:
        value = pd.Series([value[()] if isinstance(value, np.ndarray) else value])
    if np.shape(value)[:1] != (n_rows,) or np.ndim(value) > 2:
        raise InputError(f"{name} does not give one value for each row of the data.")
    if np.ndim(value) == 1:
        dtype = object if getattr(value, "dtype", None) == np.object_ else None
        return pd.Series(value, dtype=dtype).reset_index(drop=True)
    if not np.shape(value)[1]:
        raise InputError(f"{name} gives no columns.")
    table = pd.DataFrame(np.asarray(value))
    return np.column_stack([cols.as_floats(cols.normalise(table[k], name), name) for k in table])


def _check_inputs(expression: Expression, columns: Columns) -> None:
    for node in ast.walk(expression.tree):
        # Python would repeat, join or alphabetise numbers that are held as text.
        if not isinstance(node, ast.Compare | ast.BinOp):
            continue
        parts = list(ast.iter_child_nodes(node))
        equates = isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        numbers = set(filter(is_number, (getattr(one, "value", None) for one in parts)))
        for name in map(expression.column_at, parts):
            if name is None or not cols.is_text(columns[name]):
                continue
            # It would also find that "1" never equals 1.
            if not equates or numbers - set(columns[name].array.categories):
                cols.check_not_text(columns[name], f"Column {name!r}")


def _check_labels(expression: Expression, columns: Columns) -> None:
    """A comparison would read a blank or a misspelt label as False, unless it tidies them."""
    for name in expression.columns:
        if cols.is_categorical(columns[name]) and not tidies_labels(expression):
            check_levels(cols.codes_and_used_levels(columns[name])[1], f"Column {name!r}")


def _check_no_text_passes(expression: Expression, columns: Columns, levels: list[Any]) -> None:
    """Numbers held as text must not come out of ``I(x)`` or ``x.fillna(0)`` as levels."""
    labels = {one for one in levels if one not in (0, 1)}
    for name in expression.columns:
        if cols.is_text(columns[name]) and labels & set(columns[name].array.categories):
            cols.check_not_text(columns[name], f"Column {name!r}")


def learn_factor(
    expression: Expression, columns: Columns, n_rows: int, native_types: bool
) -> tuple[Factor, Values]:
    """The factor and its values. A format-1 file passed the checks of its day, so skips ours."""
    name = expression.name
    if native_types:
        _check_inputs(expression, columns)
    result, memory, converted = _first_pass(
        expression, columns, n_rows, native_types, strict=True, refuse_caret=native_types
    )
    declared, values = _is_boxed(result.data), as_values(result.data, n_rows, expression.code)
    known: dict[str, Any] = {
        "converted": converted,
        "by_row": result.varies and result.by_row,
        "fills_missing": result.handles_missing and native_types,
        "strict": native_types and not np.any(result.undefined),
    }
    if isinstance(values, pd.Series) and not declared:
        values = _numbers_if_possible(values, name, native_types)
    if isinstance(values, np.ndarray):
        if declared:
            raise InputError(f"{name} must be given one column, not a table.")
        _check_labels(expression, columns)
        cols.check_finite(values, name)
        return Factor(expression, memory, n_columns=values.shape[1], **known), values
    if values.isna().any():
        raise InputError(
            f"{name} is undefined in {values.isna().sum()} row(s). Make it cover every value, or "
            "set those values to missing (NaN) in the data."
        )
    levels, names = _levels(expression, columns, result.data, values)
    if native_types and not declared and not tidies_labels(expression):
        _check_no_text_passes(expression, columns, levels)
    _check_labels(expression, columns)
    if len(levels) <= MAX_COLUMNS:
        check_levels(levels, name)
        if declared and result.data.contrast is not None:
            known["contrasts"] = _contrasts(result.data.contrast, levels, names, name)
    level_names = [one if isinstance(one, str) else repr(one) for one in names]
    return Factor(expression, memory, levels=levels, level_names=level_names, **known), values


def _numbers_if_possible(values: pd.Series, name: str, native_types: bool) -> Values:
    if cols.is_categorical(values) or (values.dtype == object and not native_types):
        return values
    tidy = cols.normalise(values, name)
    if tidy.dtype.kind in "mM" or tidy.dtype == object:
        raise dates_error(name)
    if tidy.dtype.kind in "fi":
        return tidy.to_numpy(dtype=np.float64)[:, None]
    return tidy if tidy.dtype.kind == "b" else values


def _levels(
    expression: Expression, columns: Columns, result: Any, values: pd.Series
) -> tuple[list[Any], list[Any]]:
    """The levels in patsy's order, and each as patsy should see it to name the columns."""
    inputs = [columns[name] for name in expression.columns if cols.is_categorical(columns[name])]
    try:
        labels = list(values.drop_duplicates())
        from_columns = set(labels) <= {one for column in inputs for one in column.array.categories}
        given = list(result.levels) if _is_boxed(result) and result.levels is not None else None
    except TypeError:
        raise InputError(f"{expression.code} must give one label for each row.") from None
    if given is not None:
        labels = given
    elif cols.is_categorical(values):
        labels = (cols.codes_and_used_levels if inputs else cols.codes_and_levels)(values)[1]
    elif all(isinstance(one, bool | np.bool_) for one in labels):
        labels = [False, True]
    elif from_columns:
        labels = sort_labels(labels)
    else:
        if isinstance(unboxed(result), np.ndarray):
            labels = list(np.array(labels, dtype=unboxed(result).dtype))
        labels = sorted(labels, key=patsy.util.SortAnythingKey)
    levels = [plain(level) for level in labels]
    if from_columns:
        return levels, [one if is_primitive(one) else str(one) for one in levels]
    return levels, labels


def _contrasts(contrast: Any, levels: list[Any], names: list[Any], name: str) -> dict[str, Any]:
    """The codings with and without an intercept; a user's own class may offer only one."""
    codings, errors = {}, []
    for key in ("reduced", "full"):
        for labels in (names, levels):
            try:
                coded = patsy.contrasts.code_contrast_matrix(key == "full", labels, contrast)
            except Exception as error:
                errors.append(error)
                continue
            codings[key] = {"matrix": coded.matrix, "suffixes": list(coded.column_suffixes)}
            break
    if not codings or ("reduced" not in codings and isinstance(errors[0], patsy.PatsyError)):
        raise InputError(f"The contrast of {name} cannot be built: {cause_of(errors[0])}.")
    return codings
