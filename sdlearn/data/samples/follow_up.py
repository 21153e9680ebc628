"""The arguments of a time to an event: its times, its status, its horizon and its censoring."""

from __future__ import annotations

import ast
import datetime
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.times import is_single_precision, tied
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas.formula import Formula, request_formula
from sdlearn.data.samples.sources import SourceRequest, is_formula
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, is_number

DAYS = "days"  # the unit in which durations are counted
_DAY = pd.Timedelta(days=1)
_DAYS_IN_A_UNIT = (7, 30, 30.4, 365 / 12, 30.42, 30.4375, 30.44, 365, 365.24, 365.2425, 365.25)


def _durations(source: Formula | pd.Series, columns: Columns) -> pd.Series | None:
    """The outcome if it is a column of durations, or a difference of dates."""
    if isinstance(source, pd.Series):
        return source if source.dtype.kind == "m" else None
    if all(one.dtype.kind not in "mMO" or cols.is_categorical(one) for one in columns.values()):
        return None
    expression = source.expression
    with suppress(Exception):  # it runs the user's code, whose errors the formula will word
        values = pd.Series(expression.whole(expression.tree, columns))
        return _durations(cols.normalise(values, expression.code), {})
    return None


def read_times(source: Formula | pd.Series, columns: Columns | None = None) -> tuple[Array, str]:
    """The times, and their unit if they were durations. `columns` are those of new rows."""
    inputs = (columns or source.columns) if isinstance(source, Formula) else {}
    durations = _durations(source, inputs)
    if durations is not None:
        times = cols.as_numbers(durations / _DAY, "The outcome")
    elif isinstance(source, Formula):
        times = source.outcome(columns)
    else:
        times = cols.as_numbers(source, "The outcome")
    if (times < 0).any():
        raise InputError(
            f"With status the outcome is a time, but it is negative in {(times < 0).sum()} row(s), "
            f"down to {times.min():g}. Count it from the start of treatment, without taking "
            "logs, and set any code for an unknown time to missing (NaN)."
        )
    floats = [one.to_numpy() for one in inputs.values() if one.dtype.kind == "f"]
    singles = [one for one in floats if is_single_precision(one[np.isfinite(one)])]
    single = max((float(np.nanmax(abs(one))) for one in singles), default=0.0)
    # A sum or a difference keeps the error of its parts. Any other function scales it.
    if single and isinstance(source, Formula) and not _has(source, ast.Sub):
        single = float(np.median(times))
    return tied(times, single), DAYS if durations is not None and _in_days(source, times) else ""


def _has(outcome: Formula, *operators: type) -> bool:
    nodes = ast.walk(outcome.expression.tree)
    return any(isinstance(one, ast.BinOp) and isinstance(one.op, operators) for one in nodes)


def _in_days(source: Formula | pd.Series, times: Array) -> bool:
    """A duration divided by a number is still a duration to pandas, but in another unit."""
    if isinstance(source, Formula) and _has(source, ast.Div, ast.FloorDiv):
        return False

    def whole(values: Array) -> bool:
        return bool(np.allclose(values, values.round(), rtol=0, atol=1e-2))

    return whole(24 * times) or not any(whole(times * days) for days in _DAYS_IN_A_UNIT)


def is_duration(outcome: Formula) -> bool:
    return _durations(outcome, outcome.columns) is not None


def read_horizon(horizon: Any) -> tuple[float | None, str]:
    """The horizon, and its unit if it was a duration."""
    if horizon is None:
        return None, ""
    unit = ""
    if isinstance(horizon, datetime.timedelta | np.timedelta64):
        try:
            horizon, unit = pd.Timedelta(horizon) / _DAY, DAYS
        except ValueError:
            raise InputError(
                f"horizon={horizon!r} has no fixed length. Give it in days or weeks."
            ) from None
    if not is_number(horizon):
        raise InputTypeError(
            f"horizon must be one number in the unit of the times, or a duration such as "
            f"pd.Timedelta(days=730) if the times are durations; not {horizon!r:.60}."
        )
    if not 0 < horizon < np.inf:
        raise InputError(f"horizon must be a positive, finite time, not {float(horizon):g}.")
    return float(horizon), unit


def request_censoring(value: Any, rows: Rows, namespace: Mapping[str, Any]) -> SourceRequest:
    if is_formula(value) or (isinstance(value, str) and value == "auto"):
        model = value if value == "auto" else request_formula(value, rows, namespace, "censoring")
        return SourceRequest("censoring", value, candidates=[model])
    raise (InputError if isinstance(value, str) else InputTypeError)(
        f"censoring={value!r:.60} is not valid. Give 'auto', or a formula for its hazard such as "
        "'~ age + site'; '~ 1' is Kaplan-Meier within each arm. The column that says who was "
        "censored goes in status."
    )
