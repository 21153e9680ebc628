"""patsy's stateful transforms, with what they learn held as plain data."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from sdlearn.data.columns.labels import is_primitive
from sdlearn.exceptions import StorageError
from sdlearn.options import Array

State = dict[str, Any]
_KINDS = ("center", "standardize", "bs", "cr", "cc", "te")


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


def kind_of(function: Any) -> str | None:
    """Which of patsy's own transforms this is, if any."""
    return next((kind for kind in _KINDS if getattr(patsy.builtins, kind) is function), None)


def _numbers(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind in "mMUS" or (array.dtype == object and str in set(map(type, array.flat))):
        raise TypeError("it needs numbers, not text, dates or durations")
    return array.astype(np.float64)


def _data_and_options(kind: str, args: Sequence[Any], options: State) -> tuple[Any, Any, State]:
    if kind == "te":
        return args, (), options
    if args:
        return args[:1], args[1:], options
    return [options["x"]], (), {key: value for key, value in options.items() if key != "x"}


def _defined_rows(arrays: Sequence[Array]) -> Array:
    return np.isfinite(np.column_stack(arrays)).all(axis=1)


def _moments(x: Array, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    wide = x.astype(np.longdouble)
    return {
        "centre": np.atleast_1d(wide.mean(axis=0) if center else 0).astype(float),
        "scale": np.atleast_1d(wide.std(axis=0, ddof=ddof) if rescale else 1).astype(float),
    }


def _memorised(function: Any, args: Sequence[Any], options: State) -> Any:
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **options)
    transform.memorize_finish()
    return transform


def learn(function: Any, args: Sequence[Any], options: State) -> State:
    """What the transform remembers of the rows on which its input is defined."""
    if (kind := kind_of(function)) is None:
        return {"object": _memorised(function, args, options)}
    data, rest, options = _data_and_options(kind, args, options)
    arrays = [_numbers(one) for one in data]
    arrays = [array[_defined_rows(arrays)] for array in arrays]
    if kind == "center":
        if rest or options:
            raise TypeError("center() takes one argument")
        return _moments(arrays[0], rescale=False)
    if kind == "standardize":
        return _moments(arrays[0], *rest, **options)
    transform = _memorised(function, [*arrays, *rest], options)
    if kind == "te":
        return {"constraints": transform._constraints}
    knots = np.asarray(transform._all_knots, dtype=float)
    state: State = {"lower_bound": float(knots[0]), "upper_bound": float(knots[-1])}
    if kind != "bs":
        return state | {"knots": knots[1:-1], "constraints": transform._constraints}
    order = int(transform._degree) + 1
    intercept = bool(rest[3] if len(rest) > 3 else options.get("include_intercept"))
    inner = knots[order:-order]
    return state | {"knots": inner, "degree": order - 1, "include_intercept": intercept}


def apply(function: Any, state: State, args: Sequence[Any], options: State) -> Any:
    """The transform with a remembered state; undefined where its input is."""
    if (kind := kind_of(function)) is None:
        return _restored(function, state).transform(*args, **options)
    data = _data_and_options(kind, args, options)[0]
    arrays = [_numbers(one) for one in data]
    if "centre" in state:
        result = (arrays[0] - state["centre"]) / state["scale"]
    else:
        # One NaN would switch off the check of the bounds for every row.
        defined = _defined_rows(arrays)
        basis = function(*(array[defined] for array in arrays), **state)
        result = np.full((len(defined), basis.shape[1]), np.nan)
        result[defined] = basis
    if kind == "te" or not isinstance(data[0], pd.Series | pd.DataFrame):
        return result
    return (pd.Series if result.ndim == 1 else pd.DataFrame)(result, data[0].index)


def _restored(function: Any, state: State) -> Any:
    if "object" in state:
        return state["object"]
    transform = function.__patsy_stateful_transform__()
    vars(transform).update(state["attributes"])
    return transform


def as_plain(state: State, text: str, n_rows: int) -> State:
    """A transform that the user wrote stands for its attributes, if they are a plain summary."""
    if "object" not in state:
        return state
    attributes = getattr(state["object"], "__dict__", None)
    if attributes is None or not _is_summary(attributes, n_rows):
        raise StorageError(
            f"{text} keeps the training rows, or something other than numbers and text, so it "
            "cannot be saved without the data. Compute it as a column before fitting."
        )
    return {"attributes": copy.deepcopy(attributes)}


def _is_summary(value: Any, n_rows: int) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and value.size < n_rows
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return len(value) < n_rows and all(_is_summary(one, n_rows) for one in value)
    return value is None or is_primitive(value)
