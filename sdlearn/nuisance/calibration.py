"""From held-out predictions of the variance to weights under which U₀⁻¹ can be trusted.

Variances here are n×K, in units in which the squared residuals have mean 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from sdlearn.data.columns.ordering import evenly_along
from sdlearn.data.samples.sample import Sample, standardise
from sdlearn.nuisance.task import HeldOut, Task
from sdlearn.options import Array

_TRIMMED_SHARE = 0.01
_MAX_ROWS = 200_000
_WITNESSES = 10  # rows that must show some spread before a variance is believed
_FAR = 4.0  # standard deviations
_ROWS_PER_TERM = 10
_ROUNDING = 1e-9

IMPLIED = "hazard models"
_IMPLIED_POWER, _POWER_SPREAD = 0.8, 0.25  # the prior's mean, and its standard deviation


def blend(task: Task, results: Sequence[HeldOut]) -> tuple[Array, Array]:
    """Gamma regression of the squared residuals on the logs of the predictions, powers ≥ 0.

    It falls back to a constant when no candidate predicts anything, or to the `IMPLIED` one.
    """
    some = evenly_along(task.target, _MAX_ROWS)
    logs = np.column_stack([np.log(task.observed(one.by_arm)[some]) for one in results])
    squares, means = task.target[some], logs.mean(axis=0)
    # A weak prior keeps a candidate that is nearly constant from having its noise blown up.
    ridge, likely = 4.0, _IMPLIED_POWER * np.array([one.name == IMPLIED for one in results])
    if likely.any():  # the heavier the squares' tail, the less they can add to it
        ratios = squares / np.exp(logs @ likely)
        ridge = ratios.var() / ratios.mean() ** 2 / _POWER_SPREAD**2
    powers = _gamma_slopes(logs - means, squares, ridge / len(logs), likely, positive=True)
    powers = np.where(powers > 1e-6, powers, 0.0)
    terms = zip(powers, means, results, strict=True)
    parts = (power * (np.log(one.by_arm) - mean) for power, mean, one in terms if power)
    linear = sum(parts, np.zeros_like(results[0].by_arm))
    # The smallest variances carry the most weight and have the least support.
    linear = np.maximum(linear, np.quantile(linear[some], _TRIMMED_SHARE / task.n_arms, axis=0))
    by_arm = np.exp(np.minimum(linear, 50))
    return by_arm * np.mean(task.target / task.observed(by_arm)), powers


def _gamma_slopes(
    columns: Array, target: Array, ridge: float, likely: Array | float = 0.0, *, positive: bool
) -> Array:
    """Newton steps on the deviance of a log link, with the intercept profiled out.

    The ridge shrinks the slopes towards the `likely` ones.
    """

    def objective(slopes: Array) -> tuple[float, Array]:
        ratio = target * np.exp(-np.clip(columns @ slopes, -50, 50))
        away = slopes - likely
        return np.log(ratio.mean()) + ridge * away @ away / 2, ratio / ratio.sum()

    slopes, prior = np.zeros(columns.shape[1]), ridge * np.eye(columns.shape[1])
    value, shares = objective(slopes)
    for _ in range(50):
        tilted = shares @ columns
        hessian = (columns.T * shares) @ columns - np.outer(tilted, tilted) + prior
        root = np.linalg.cholesky(hessian)
        right = np.linalg.solve(root, hessian @ slopes + tilted - ridge * (slopes - likely))
        goal = nnls(root.T, right, maxiter=1000)[0] if positive else np.linalg.solve(root.T, right)
        move = goal - slopes
        if abs(move).max() < 1e-7:
            break
        for _ in range(30):
            trial, trial_shares = objective(slopes + move)
            if trial <= value:
                break
            move /= 2
        slopes, value, shares = slopes + move, trial, trial_shares
    return slopes


def missed(outcome: Array, squares: Array) -> Array:
    """The rows whose prediction may lie nearer to another of the outcome's values."""
    values, position = np.unique(outcome, return_inverse=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return squares >= (np.minimum(gaps[:-1], gaps[1:])[position] / 2) ** 2


def evidence_floor(sample: Sample, squares: Array, by_arm: Array, misses: Array) -> float:
    """The mean squared residual of the fewest low-variance rows that show any spread.

    Rows that all have the outcome expected of them cannot show that a variance is near zero,
    however small their residuals, and nor can a mean that rests on one or two large squares.
    Rows with the same variance enter together.
    """
    variances = sample.observed(by_arm)
    order = np.argsort(variances)
    last_of_its_ties = np.diff(np.log(variances[order]), append=np.inf) > _ROUNDING
    outcome, squares = sample.seen_outcome[order], squares[order]
    commonest = np.maximum.accumulate(pd.Series(outcome).groupby(outcome).cumcount().to_numpy())
    witnesses = np.minimum(np.arange(sample.n) - commonest, misses[order].cumsum())
    spread_out = squares.cumsum() ** 2 >= _WITNESSES * (squares**2).cumsum()
    enough = spread_out & (witnesses >= _WITNESSES) & last_of_its_ties
    return float(squares[: enough.argmax() + 1 if enough.any() else None].mean())


def along_terms(sample: Sample, squares: Array, by_arm: Array) -> Array:
    """Make the weighted squares average 1 along each of the rule's terms, as U₀⁻¹ assumes.

    The correction is the same for every arm, so seeing a row's own residual favours none.
    """
    if not 0 < sample.n_modifiers * _ROWS_PER_TERM <= sample.n:
        return by_arm
    columns = standardise(sample.exog)
    np.clip(columns, -_FAR, _FAR, out=columns)
    some = evenly_along(squares, _MAX_ROWS)
    columns -= columns[some].mean(axis=0)
    ridge = 0.05 + _ROWS_PER_TERM * columns.shape[1] / sample.design.n_units
    ratios = (squares / sample.observed(by_arm))[some]
    slopes = _gamma_slopes(columns[some], ratios, ridge, positive=False)
    by_arm = by_arm * np.exp(columns @ slopes)[:, None]
    return by_arm * np.mean(squares / sample.observed(by_arm))


def _leverage(exog: Array, variance: Array) -> Array:
    whitened = exog / np.sqrt(variance)[:, None]
    inverse = np.linalg.pinv(whitened.T @ whitened, 1e-12, hermitian=True)
    return np.einsum("ij,ij->i", whitened @ inverse, whitened)


def for_influential_rows(sample: Sample, squares: Array, by_arm: Array) -> Array:
    """Raise the variances where the rows that decide the coefficients call for it."""
    exog = sample.standard_exog
    if exog.shape[1] * _ROWS_PER_TERM / 2 > sample.n:
        return by_arm
    # Far from the other rows, the main effect and the variance are both extrapolations.
    leverage = np.minimum(_leverage(exog, 1 / ((1 / by_arm) @ sample.arm_sizes)), 0.9)
    by_arm = by_arm * ((1 - leverage.mean()) / (1 - leverage))[:, None] ** 2
    observed = sample.observed(by_arm)
    for arm in range(sample.n_arms):
        own = sample.arm == arm
        leverage[own] = _leverage(exog[own], observed[own])
    ratios = squares / observed
    means = [np.average(ratios, weights=one) for one in (leverage, _in_contrasts(sample, by_arm))]
    return by_arm * max(1.0, *means)


def _in_contrasts(sample: Sample, by_arm: Array) -> Array:
    """Each row's leverage in the comparison of the arms, where the noisier arm has the most.

    A model that understates the gap between the arms' variances errs on just those rows.
    """
    shares = sample.arm_sizes / sample.n
    precision = shares / by_arm
    others = 1 - precision / precision.sum(axis=1, keepdims=True)
    information = np.sum(precision * others, axis=1)
    return _leverage(sample.standard_exog, 1 / information) * sample.observed(others / shares)
