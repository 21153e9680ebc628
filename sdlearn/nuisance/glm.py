"""Linear learners on a link's scale: one fold's GLM, its LASSO path, and a start for splines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.nuisance.elastic_net import elastic_net_path
from sdlearn.nuisance.links import Link, newton, shortened
from sdlearn.nuisance.task import Task
from sdlearn.options import Array

_PRIOR_SD = 2.5  # per standard deviation of a column: a fold's separation stays finite
_ALPHAS_PER_STEP = 4
_ROUGH_COLUMNS = 10
_MARGIN = 0.5  # by which a prediction may pass the training rows' range, on the link's scale


@dataclass(frozen=True, eq=False)
class Glm:
    """A task's training rows. Linear predictors leave out the `offset`."""

    link: Link
    target: Array
    weights: Array
    offset: Array
    level: float

    @classmethod
    def of(cls, task: Task, rows: Array) -> Glm:
        """The weights are scaled to a mean information of 1 under a constant."""
        link, level = task.link, task.level(rows)
        assert link is not None
        offset, weights = task.offset(rows), task.weights[rows]
        information = weights @ link.slope(link.mean(level + offset)) / len(rows)
        return cls(link, task.target[rows], weights / information, offset, level)

    def score_and_information(self, linear: Array | float) -> tuple[Array, Array]:
        mean = self.link.mean(linear + self.offset)
        return self.weights * (self.target - mean), self.weights * self.link.slope(mean)

    @cached_property
    def ridge(self) -> float:
        score, _ = self.score_and_information(self.level)
        return max(float(score @ score) / len(score), 1e-6) / _PRIOR_SD**2

    def improve(self, columns: Array, start: Array, ridge: Array, iterations: int = 25) -> Array:
        """Coefficients for what the columns add to the constant `level`."""
        offset = self.offset + self.level
        return newton(
            self.link, columns, self.target, self.weights, offset, start, ridge, iterations
        )

    def fit(self, matrix: Array) -> tuple[float, Array]:
        """The intercept and slopes on standardised columns."""
        columns, width = np.vstack([np.ones(len(matrix)), matrix.T]), 1 + matrix.shape[1]
        coefficients = self.improve(columns, np.zeros(width), np.full(width, self.ridge))
        return self.level + coefficients[0], coefficients[1:]

    def rough_information(self, matrix: Array) -> Array:
        """Each row's information under a GLM on the few most telling columns."""
        score, _ = self.score_and_information(self.level)
        matrix = matrix[:, np.argsort(-abs(score @ matrix))[:_ROUGH_COLUMNS]]
        intercept, slopes = self.fit(matrix)
        _, information = self.score_and_information(intercept + matrix @ slopes)
        return np.maximum(information, 1e-4 * information.mean())

    def lasso_path(self, matrix: Array, alphas: Array) -> tuple[Array, Array]:
        """Intercepts and slopes, with the working response renewed every few penalties."""
        linear, slopes = np.full(len(matrix), self.level), np.zeros(matrix.shape[1])
        intercepts, path = [], []
        for some in np.array_split(alphas, -(-len(alphas) // _ALPHAS_PER_STEP)):
            score, information = self.score_and_information(linear)
            root, shares = np.sqrt(information), information / information.sum()
            means, mean = shares @ matrix, shares @ linear + score.sum() / information.sum()
            design = np.asfortranarray((matrix - means) * root[:, None])
            response = (linear - mean) * root + score / root
            path.append(elastic_net_path(design, response, some, coef_init=slopes, max_iter=300))
            intercepts.append(mean - means @ path[-1])
            slopes = path[-1][:, -1].copy()  # the solver writes into its start
            move = intercepts[-1][-1] + matrix @ slopes - linear
            linear = linear + shortened(move) * move
        return np.concatenate(intercepts), np.hstack(path)


def bounds_of(linear: Array, margin: float = _MARGIN) -> Array:
    """From a column of training predictions for each fit, what its predictions are held to."""
    return np.array([linear.min(axis=0) - margin, linear.max(axis=0) + margin])
