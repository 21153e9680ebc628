"""A user's scikit-learn estimator, fitted as scikit-learn itself would fit it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, StorageError
from sdlearn.options import Array
from sdlearn.runtime import first_time_in_this_job


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """What a user's learner is fitted to."""

    features: Array
    names: Sequence[str]
    target: Array
    weights: Array | None = None
    groups: Array | None = None


def _nested(value: Any) -> Iterator[Any]:
    """An estimator and all that its settings hold, outermost first."""
    yield value
    inner: Any = ()
    if hasattr(value, "get_params") and not isinstance(value, type):
        inner = value.get_params(deep=False).values()
    elif isinstance(value, dict | list | tuple):
        inner = value.values() if isinstance(value, dict) else value
    for one in inner:
        yield from _nested(one)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    from sklearn.base import clone

    fresh = clone(estimator) if hasattr(estimator, "get_params") else copy.deepcopy(estimator)
    for one in _nested(fresh):
        # scipy's distributions have a generator of their own, which a search overrides.
        if getattr(one, "random_state", 0) is None and not isinstance(one, type):
            one.random_state = seed
    return fresh


def weight_argument(estimator: Any) -> str | None:
    """The name under which ``fit`` takes weights and hands them on; None if it cannot."""
    from sklearn.ensemble import StackingRegressor, VotingRegressor
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if isinstance(estimator, StackingRegressor | VotingRegressor):
        members = [one for _, one in estimator.estimators if one != "drop"]
        members += [one for one in [getattr(estimator, "final_estimator", None)] if one is not None]
        direct = all(weight_argument(one) == "sample_weight" for one in members)
        return "sample_weight" if direct else None
    if hasattr(estimator, "fit") and has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):  # a search
        return _search_weight_argument(estimator)
    inner = getattr(estimator, "regressor", None)
    return None if inner is None else weight_argument(inner)


def _search_weight_argument(search: Any) -> str | None:
    if (name := weight_argument(search.estimator)) is None:
        return None
    # A grid may swap the step that gets the weights for one that takes none.
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", {})
    step = name.rpartition("__")[0]
    grids = [grids] if isinstance(grids, dict) else grids
    swaps = [one for grid in grids for one in grid.get(step, ())]
    return name if all(weight_argument(one) == "sample_weight" for one in swaps) else None


def _hand_over_groups(estimator: Any, rows: TrainingRows) -> None:
    """Deal the outermost splitter's folds here, as few estimators pass groups on to it."""
    for one in _nested(estimator):
        if hasattr(getattr(one, "cv", None), "split"):
            kind = type(one.cv)
            if "Group" in kind.__name__ or not kind.__module__.startswith("sklearn."):
                one.cv = list(one.cv.split(rows.features, rows.target, rows.groups))
            return


def fit_estimator(
    estimator: Any, seed: int, rows: TrainingRows, method: str = "predict"
) -> Callable[[Array], Array]:
    """Fit a fresh, seeded copy; what comes back is its `method` on more rows."""
    from sklearn import config_context

    def named(features: Array) -> pd.DataFrame:
        return pd.DataFrame(features, columns=list(rows.names))

    def attempt(present: Callable[[Array], Any]) -> Callable[[Array], Array]:
        fresh, extra = _seeded_copy(estimator, seed), {}
        if rows.groups is not None:
            _hand_over_groups(fresh, rows)
        if rows.weights is not None and (argument := weight_argument(fresh)):
            # The last digits follow the rows' order, and would choose among a tree's tied splits.
            mantissa, exponent = np.frexp(rows.weights / rows.weights.mean())
            extra[argument] = np.ldexp(mantissa.round(10), exponent)
        with config_context(enable_metadata_routing=False):
            fresh.fit(present(rows.features), rows.target, **extra)
        if not type(fresh).__module__.startswith("sklearn."):
            getattr(fresh, method)(present(rows.features[:2]))
        return lambda features: getattr(fresh, method)(present(features))

    label, failures = type(estimator).__name__, []
    # Some learners refuse patsy's names, and some index their input as an array.
    for present in (named, lambda features: features):
        try:
            return partial(_checked_prediction, attempt(present), label)
        except StorageError:
            raise
        except Exception as error:
            failures.append(error)
    raise InputError(
        f"The learner {label} failed on a training fold of {len(rows.features)} rows and the "
        f"standardised columns {list(rows.names)!r:.300}: {failures[0]}"
    ) from failures[0]


def _checked_prediction(predict: Callable[[Array], Any], label: str, features: Array) -> Array:
    try:
        predicted = np.asarray(predict(features), dtype=float)
    except Exception as error:
        raise InputError(f"The learner {label} failed to predict: {error}") from error
    if not np.isfinite(predicted).all():
        raise InputError(f"The learner {label} predicted infinite or undefined values.")
    return predicted


@contextmanager
def each_warning_once() -> Iterator[None]:
    """A learner is fitted in many folds, and would repeat itself in each."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for one in caught:
            if first_time_in_this_job((one.category.__name__, one.filename, one.lineno)):
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
