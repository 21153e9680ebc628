"""The paper's three measures of a rule."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError
from sdlearn.options import Array


def _same_rows(**named: Any) -> list[Array]:
    arrays = [np.atleast_1d(np.asarray(values)) for values in named.values()]
    for name, array in zip(named, arrays, strict=True):
        if len(array) != len(arrays[0]) or not len(array):
            raise InputError(f"{name} has {len(array)} rows; {', '.join(named)} must have as many.")
        if pd.isna(array).any():
            raise InputError(f"{name} has missing values.")
    return arrays


def average_prediction_error(true: Any, estimated: Any) -> float:
    """The mean squared distance between the true and the estimated decision function.

    Parameters
    ----------
    true, estimated : array
        f(x) by row: a vector, or n×(K-1).

    Returns
    -------
    float

    Examples
    --------
    >>> from sdlearn.simulation import average_prediction_error
    >>> average_prediction_error([1, 2], [1, 4])
    2.0
    """
    first, second = (a.reshape(len(a), -1) for a in _same_rows(true=true, estimated=estimated))
    if first.shape != second.shape:
        raise InputError(f"true has shape {first.shape}, but estimated has {second.shape}.")
    return float(((first - second) ** 2).sum(axis=1).mean())


def misclassification_rate(optimal: Any, recommended: Any) -> float:
    """The share of patients who are not recommended their best arm.

    Parameters
    ----------
    optimal, recommended : array
        Arms by row.

    Returns
    -------
    float

    Examples
    --------
    >>> from sdlearn.simulation import misclassification_rate
    >>> misclassification_rate(["a", "b"], ["a", "a"])
    0.5
    """
    best, chosen = _same_rows(optimal=optimal, recommended=recommended)
    return float(np.mean(best.ravel() != chosen.ravel()))


def empirical_value(
    outcome: Any, treatment: Any, recommended: Any, propensity: Any = None
) -> float:
    """The mean outcome of those who got the recommended arm, weighted by 1/π.

    Parameters
    ----------
    outcome, treatment, recommended : array
        By row.
    propensity : array, optional
        The probability of the arm that each row received. By default all are equal.

    Returns
    -------
    float

    Examples
    --------
    >>> from sdlearn.simulation import empirical_value
    >>> empirical_value([1, 3, 8], ["a", "b", "b"], ["a", "b", "a"])
    2.0
    """
    chances = np.ones(np.size(outcome)) if propensity is None else propensity
    y, received, chosen, chances = _same_rows(
        outcome=outcome, treatment=treatment, recommended=recommended, propensity=chances
    )
    if ((chances <= 0) | (chances > 1)).any():
        raise InputError("propensity must lie in (0, 1].")
    weights = (received.ravel() == chosen.ravel()) / chances.ravel()
    if not weights.any():
        raise InputError("No row received its recommended arm, so the value is undefined.")
    return float(weights @ y.ravel() / weights.sum())
