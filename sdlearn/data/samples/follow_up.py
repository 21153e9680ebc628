"""The arguments of a time to an event: its times, its status, its horizon and its censoring."""

from __future__ import annotations

import ast
import datetime
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas.expressions import Expression
from sdlearn.data.formulas.formula import Formula, request_formula
from sdlearn.data.formulas.parsing import factor_codes, parse_terms
from sdlearn.data.samples.sources import SourceRequest, is_formula
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, is_number

DAYS = "days"  # the unit in which durations are counted
_DAY = pd.Timedelta(days=1)


def _durations(source: Formula | pd.Series, columns: Columns) -> pd.Series | None:
    """The outcome if it is a column of durations, or a difference of dates."""
    if isinstance(source, pd.Series):
        return source if source.dtype.kind == "m" else None
    if not any(
        one.dtype.kind in "mMO" and not cols.is_categorical(one) for one in columns.values()
    ):
        return None
    (code,) = factor_codes(parse_terms(source.text))
    expression = Expression(code, list(columns), source.outside)
    with suppress(Exception):  # it runs the user's code, whose errors the formula will word
        values = cols.normalise(pd.Series(expression.whole(expression.tree, columns)), code)
        return _durations(values, {})
    return None


def request_durations(outcome: Formula, rows: Rows) -> Callable[[Columns], Columns]:
    """Ask new data for an outcome's columns. The formula itself cannot evaluate durations."""
    keys = {name: rows.column(name, "The outcome") for name in outcome.column_names}
    return lambda columns: {name: columns[key] for name, key in keys.items()}


def read_times(source: Formula | pd.Series, columns: Columns | None = None) -> tuple[Array, str]:
    """The times, and their unit if they were durations. `columns` are those of new rows."""
    own = source.columns if isinstance(source, Formula) else {}
    durations = _durations(source, own if columns is None else columns)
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
    return times, "" if durations is None else DAYS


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
    if is_formula(value):
        formula = request_formula(value, rows, namespace, "censoring")
        return SourceRequest("censoring", value, candidates=[formula])
    if isinstance(value, str) and value == "auto":
        return SourceRequest("censoring", value, candidates=[value])
    raise (InputError if isinstance(value, str) else InputTypeError)(
        f"censoring={value!r:.60} is not valid. Give 'auto', or a formula for its hazard such as "
        "'~ age + site'; '~ 1' is Kaplan-Meier within each arm. The column that says who was "
        "censored goes in status."
    )


def refuse_surv(formula: Any) -> None:
    """Answer R's ``Surv(time, status) ~ x`` with the call that does the same here."""
    left, _, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    try:
        call = ast.parse(left.strip().removeprefix("survival::"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "Surv":
        return
    named = {one.arg: one.value for one in call.keywords}
    parts = [*call.args, *(named[key] for key in ("time", "time2", "event") if key in named)]
    if len(parts) > 2:
        raise InputError(
            "Surv() with a start and a stop is for late entry, intervals or repeated events, "
            "which sdlearn does not fit. With one row for each patient, followed from the start "
            "of treatment, write 'time ~ ...' and pass status and horizon."
        )
    time = parts[0] if parts else ast.Name("time")
    status = parts[1] if len(parts) > 1 else ast.Name("status")
    outcome = time.id if isinstance(time, ast.Name) else f"I({ast.unparse(time)})"
    text = ast.unparse(status)
    argument = repr(text) if isinstance(status, ast.Name) else f"data.eval({text!r})"
    raise InputError(
        f"Formulas here have no Surv(). Write {f'{outcome} ~ {right.strip()}'!r} and pass "
        f"status={argument}, with horizon= the time up to which effects are measured."
    )
