"""The log and logit links, each with the quasi-likelihood for which it is canonical."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit, xlogy

from sdlearn.options import Array

_LONGEST_STEP = 3.0  # on the link's scale: a Newton step on exp() can overshoot without bound


class Link(ABC):
    """η = g(μ). `objective` is XGBoost's name for the same loss."""

    objective: ClassVar[str]
    regression: ClassVar[str]

    @abstractmethod
    def of(self, mean: Array) -> Array:
        """g(μ)."""

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """g⁻¹(η), kept off the ends of its range."""

    @abstractmethod
    def slope(self, mean: Array) -> Array:
        """dμ/dη, which is also the family's variance."""

    @abstractmethod
    def deviance(self, target: Array, linear: Array) -> Array:
        """Of each row."""

    @abstractmethod
    def unit(self, outcome: Array) -> float:
        """What the outcome is divided by, so that its own units cannot matter."""

    @abstractmethod
    def inside(self, mean: Array, typical: float, share: float) -> Array:
        """Means kept from each end of the range by this `share` of the `typical` one's distance."""

    @abstractmethod
    def score_derivative(self, outcome: Array, mean: Array) -> Array:
        """How fast a row's score falls with η, as a multiple of its weight."""

    @abstractmethod
    def bend(self, mean: Array) -> Array:
        """d log(slope)/dη."""

    @abstractmethod
    def level(self, pooled: Array, effects: Array, shares: Array) -> Array:
        """The m at which g⁻¹(m + effects), averaged over arms by `shares`, is `pooled`."""


class Log(Link):
    """The log link, with the Poisson deviance."""

    objective, regression = "count:poisson", "Poisson"

    def of(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, linear: Array) -> Array:
        return np.exp(np.clip(linear, -300, 300))

    def slope(self, mean: Array) -> Array:
        return mean

    def deviance(self, target: Array, linear: Array) -> Array:
        return 2 * (self.mean(linear) - target * linear + xlogy(target, target) - target)

    def unit(self, outcome: Array) -> float:
        return float(outcome.mean()) or 1.0

    def inside(self, mean: Array, typical: float, share: float) -> Array:
        return np.maximum(mean, share * typical)

    def score_derivative(self, outcome: Array, mean: Array) -> Array:
        return outcome / mean

    def bend(self, mean: Array) -> Array:
        return np.ones(len(mean))

    def level(self, pooled: Array, effects: Array, shares: Array) -> Array:
        return np.log(pooled / (shares * np.exp(effects)).sum(axis=1))


class Logit(Link):
    """The logit link, with the binomial deviance."""

    objective, regression = "binary:logistic", "logistic"

    def of(self, mean: Array) -> Array:
        return logit(mean)

    def mean(self, linear: Array) -> Array:
        return expit(np.clip(linear, -25, 25))

    def slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, target: Array, linear: Array) -> Array:
        return 2 * (np.logaddexp(0, linear) - target * linear)

    def unit(self, outcome: Array) -> float:
        return 1.0

    def inside(self, mean: Array, typical: float, share: float) -> Array:
        return np.clip(mean, share * typical, 1 - share * (1 - typical))

    def score_derivative(self, outcome: Array, mean: Array) -> Array:
        return np.ones(len(mean))

    def bend(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def level(self, pooled: Array, effects: Array, shares: Array) -> Array:
        wanted = logit(pooled)
        level = wanted - (shares * effects).sum(axis=1)
        for _ in range(50):
            means = self.mean(level[:, None] + effects)
            average = (shares * means).sum(axis=1)
            rate = (shares * self.slope(means)).sum(axis=1) / self.slope(average)
            move = np.clip((wanted - logit(average)) / rate, -1, 1)
            level = level + move
            if abs(move).max() < 1e-6:
                break
        return level


LINKS: dict[str, Link] = {"log": Log(), "logit": Logit()}


def shortened(move: Array) -> float:
    """The part of a move in the linear predictor that is safe to take."""
    return min(1.0, _LONGEST_STEP / (float(abs(move).max()) + 1e-300))


def newton(
    link: Link,
    columns: Array,
    target: Array,
    weights: Array,
    offset: Array,
    start: Array,
    ridge: Array,
    iterations: int = 25,
    tolerance: float = 1e-3,
) -> Array:
    """A ridge-penalised GLM. `columns` has a row for each coefficient."""
    coefficients, linear = start, offset + start @ columns
    for _ in range(iterations):
        mean = link.mean(linear)
        gradient = columns @ (weights * (target - mean)) - ridge * coefficients
        hessian = (columns * (weights * link.slope(mean))) @ columns.T
        hessian.flat[:: len(start) + 1] += ridge + 1e-12 * hessian.trace()
        direction = np.linalg.solve(hessian, gradient)
        move = direction @ columns
        part = shortened(move)
        coefficients, linear = coefficients + part * direction, linear + part * move
        if gradient @ direction < tolerance * hessian[0, 0] / (columns[0] @ columns[0]):
            break
    return coefficients
