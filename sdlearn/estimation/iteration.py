"""The arithmetic of iterating a regression under a link: its fixed point, and its true slope."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sdlearn.estimation.least_squares import inverse_root
from sdlearn.estimation.simplex import Regression
from sdlearn.options import Array

_MOST_ITERATIONS = 100
_MEMORY = 6
_LONGEST_MOVE = 1.5  # in the root mean square of the effects
_DIVERGED = 40.0
_MOST_TILTS = 200


def fixed_point(
    solve: Callable[[Array], Array], start: Array, exog: Array, tolerance: float
) -> Array | None:
    """Fisher scoring with Anderson's acceleration; None if it does not settle.

    Plain scoring oscillates or crawls when the main effect is far from the truth. Coefficients
    are measured by their effects on the rows, as nearly collinear terms make them large and noisy.
    """
    root = np.asarray(np.linalg.qr(exog, mode="r")) / np.sqrt(len(exog))

    def measured(coefficients: Array) -> Array:
        return (root @ coefficients.reshape(exog.shape[1], -1)).ravel()

    points: list[Array] = []
    steps: list[Array] = []
    point = start
    for _ in range(_MOST_ITERATIONS):
        step = solve(point) - point
        if np.linalg.norm(measured(step)) < tolerance:
            return point + step
        points, steps = [*points[-_MEMORY:], point], [*steps[-_MEMORY:], step]
        move = step
        if len(points) > 1:
            changes, moves = np.diff(steps, axis=0), np.diff(points, axis=0)
            system = np.column_stack([measured(one) for one in changes])
            move = step - np.linalg.lstsq(system, measured(step), rcond=1e-8)[0] @ (moves + changes)
            if measured(move) @ measured(step) <= 0:  # the history misleads
                move, points, steps = step / 2, [point], [step]
        point = point + move * min(1.0, _LONGEST_MOVE / float(np.linalg.norm(measured(move))))
        if not np.linalg.norm(measured(point)) < _DIVERGED:
            break
    return None


def weight_factors(regression: Regression, derivatives: Array, columns: Array) -> Array | None:
    """Factors for the weights, under which ZᵀWZ is the estimating equation's own derivative.

    Each row's score falls `derivatives` times as fast as its weight says. They average 1 only if
    the main effect is right, so without these factors a sandwich would have the wrong bread. They
    cannot serve themselves, being 0 wherever there is no event. EM's steps for a covariance
    smooth them, and stop once the gap that is left is within its own noise: often at once (None).
    """
    n, width = len(derivatives), np.count_nonzero(columns) * regression.codes.shape[1]
    if not 0 < width < np.count_nonzero(derivatives) or (derivatives == 1).all():
        return None
    exog = regression.exog[:, columns]
    design = Regression(exog, regression.codes, derivatives, regression.weights).whitened()[0]
    design = design @ inverse_root(design.T @ design)
    wanted, factors = (design.T * derivatives) @ design, np.ones(n)
    if np.linalg.eigvalsh(wanted)[0] < 1e-9:  # a level with no events, which a penalty lets in
        return None
    for done in range(_MOST_TILTS):
        root = np.linalg.inv(np.linalg.cholesky((design.T * factors) @ design))
        unit, target = design @ root.T, root @ wanted @ root.T
        leverage = np.einsum("ij,ij->i", unit, unit)
        noise = np.sum(((derivatives - factors) * leverage) ** 2)
        if np.sum((target - np.eye(len(target))) ** 2) <= noise:
            return factors if done else None
        gain = np.einsum("ij,ij->i", unit @ target, unit)
        factors = factors * np.divide(gain, leverage, out=np.ones(n), where=gain > 0)
    return factors
