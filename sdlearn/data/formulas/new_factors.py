"""One factor on new rows, such that no row's value depends on the rows passed with it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas.expressions import Evaluation
from sdlearn.data.formulas.factors import Factor, Values, as_values, cause_of, shown
from sdlearn.data.formulas.new_columns import positions_among
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array

_Names = Collection[Hashable]
_PROBES = 200


def encoded(factor: Factor, values: Values) -> Array:
    """Values as n×k floats: the numbers, or the position of the level. NaN is undefined."""
    name = factor.expression.name
    if factor.levels is not None:
        if not isinstance(values, pd.Series):
            raise InputError(f"{name} does not give one label for each row of the new data.")
        codes = positions_among(values, factor.levels, name)
        return np.where(codes < 0, np.nan, codes)[:, None]
    if isinstance(values, pd.Series):
        values = cols.as_floats(cols.normalise(values, name), name)[:, None]
    if values.shape[1] != factor.n_columns:
        raise InputError(f"{name} has {values.shape[1]} column(s), but had {factor.n_columns}.")
    return values  # type: ignore[no-any-return]


def at_once(factor: Factor, columns: Columns, n_rows: int) -> Array:
    """The encoded values on these rows, evaluated together."""
    expression, code = factor.expression, factor.expression.code
    try:
        view = shown(expression, columns, factor.converted)
        result = Evaluation(expression, view, n_rows, factor.memory, strict=factor.strict).run()
    except Exception as error:  # the user's own code can raise anything
        cause = cause_of(error)
        if "outermost knots" in cause:
            cause += ". Give bs() a lower_bound and an upper_bound that cover the new data"
        raise InputError(f"{code} cannot be computed on the new data. {cause}.") from None
    defined = ~np.broadcast_to(result.undefined, n_rows)
    table = _undefined(factor, n_rows)
    if defined.any():
        table[defined] = encoded(factor, as_values(result.data, n_rows, code)[defined])
    return table


def _undefined(factor: Factor, n_rows: int) -> Array:
    return np.full((n_rows, factor.n_columns or 1), np.nan)


def _groups(keys: list[Any], n_rows: int) -> list[Array]:
    """The positions of the rows that agree on every key."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for key in keys:
        part = pd.factorize(key)[0] + 1
        codes = pd.factorize(codes * (part.max() + 1) + part)[0]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _distinct_rows(columns: Columns, n_rows: int) -> list[Array]:
    # Times in different zones can be equal, yet differ in their hour.
    keys = [one.map(repr) if one.dtype == object else one for one in columns.values()]
    return _groups(keys, n_rows)


def _is_whole(column: pd.Series) -> Array:
    values = column.to_numpy(dtype=np.float64)
    return (values == np.round(values)) & (abs(values) < 2**63)


def _of_one_type(factor: Factor, columns: Columns, rows: Array, integers: _Names) -> Array:
    """Rows that agree on which cells are missing or fractional, in the types that they had at fit.

    So a missing value in one row cannot turn another row's 1 into 1.0.
    """
    some = cols.take(columns, rows)
    has_missing = any(column.hasnans for column in some.values())
    if has_missing and not factor.fills_missing:
        return _undefined(factor, len(rows))
    for name, column in some.items():
        if name in integers and column.dtype.kind == "f" and _is_whole(column).all():
            some[name] = column.astype(np.int64)
        elif column.dtype.kind == "b" and not column.hasnans:
            some[name] = column.astype(bool)
    try:
        return at_once(factor, some, len(rows))
    except InputError as error:
        if has_missing and "unseen at fit" not in str(error):
            return _undefined(factor, len(rows))
        raise


def on_new_rows(factor: Factor, columns: Columns, n_rows: int, integers: _Names) -> Array:
    """The encoded values. `integers` names the columns that held integers at fit."""
    expression = factor.expression
    columns = {name: columns[name] for name in expression.columns}
    if expression.bare_column is not None:
        return encoded(factor, columns[expression.bare_column])
    alike = partial(_by_type, factor, columns, integers)
    if factor.by_row:
        return alike(np.arange(n_rows))
    distinct = _distinct_rows(columns, n_rows)
    if len(distinct) > _PROBES:
        with suppress(InputError):
            together = alike(np.arange(n_rows))
            if _is_unmoved(together, alike, _probes(columns, distinct)):
                return together
    table = _undefined(factor, n_rows)
    for rows in distinct:
        table[rows] = alike(rows[:1])
    return table


def _by_type(factor: Factor, columns: Columns, integers: _Names, rows: Array) -> Array:
    """These rows, evaluated together with those that agree on what is missing or fractional."""
    some, table = cols.take(columns, rows), _undefined(factor, len(rows))
    keys = [column.isna() for column in some.values() if column.hasnans]
    keys += [_is_whole(some[name]) for name in some if name in integers]
    for alike in _groups(keys, len(rows)):
        table[alike] = _of_one_type(factor, some, alike, integers)
    return table


def _probes(columns: Columns, distinct: list[Array]) -> Array:
    """The rows to try alone: a random few, each column's extremes, and one with it missing."""
    firsts = np.random.default_rng(0).permutation([rows[0] for rows in distinct])[:_PROBES]
    codes = [cols.codes_and_levels(one)[0] for one in columns.values() if one.dtype != object]
    ends = [
        (np.where(one < 0, len(one), one).argmin(), one.argmin(), one.argmax()) for one in codes
    ]
    return np.union1d(firsts, np.array(ends, dtype=int))


def _is_unmoved(together: Array, evaluate: Callable[[Array], Array], probes: Array) -> bool:
    """Whether rows keep their values when they are alone, and among a part of the others."""
    tolerance = 1e-12 * np.ptp(np.nan_to_num(together), axis=0)
    order = np.random.default_rng(0).permutation(len(together))
    parts = [*probes[:, None], *np.split(order, [len(order) // 3])]
    return all(
        np.isclose(evaluate(rows), together[rows], 1e-13, tolerance, equal_nan=True).all()
        for rows in parts
        if len(rows)
    )


def holds_alone(factor: Factor, columns: Columns, n_rows: int) -> bool:
    """Whether the training rows, evaluated apart, give the values that they had at fit."""
    columns = {name: columns[name] for name in factor.expression.columns}
    probes = _probes(columns, _distinct_rows(columns, n_rows))
    try:
        together = at_once(factor, columns, n_rows)
        return _is_unmoved(together, partial(_by_type, factor, columns, ()), probes)
    except (InputError, InputTypeError):
        return False
