"""How the steps before the last solve their regressions: with the model's penalty, or none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.penalty import PenalisedSolution, Penalty, solve_penalised
from sdlearn.estimation.simplex import Regression
from sdlearn.nuisance.folds import Folds
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Solver:
    """Gives a regression's coefficients, and the degrees of freedom that they spend.

    `rows` and `columns` confine an unpenalised fit to a part of the regression.
    """

    penalty: Penalty | None = None
    constant: int | None = None
    folds: Callable[[], Folds] | None = None
    rows: Array | None = None
    columns: Array | None = None

    def _part(self, regression: Regression) -> Regression:
        if self.rows is None or self.columns is None:
            return regression
        return regression.part(self.rows, regression.exog[self.rows][:, self.columns])

    def _penalised(self, regression: Regression) -> PenalisedSolution:
        assert self.penalty is not None and self.folds is not None
        return solve_penalised(regression, self.penalty, self.constant, self.folds, final=False)

    def __call__(self, regression: Regression) -> tuple[Array, float]:
        if self.penalty is not None:
            step = self._penalised(regression)
            return step.coefficients, step.degrees_of_freedom
        solution = self._part(regression).solve()
        if self.columns is None:
            return solution, len(solution)
        coefficients = np.zeros(regression.n_coefficients)
        coefficients[np.repeat(self.columns, regression.codes.shape[1])] = solution
        return coefficients, len(solution)

    def leverage(self, regression: Regression) -> Array:
        """Of each row in the unpenalised fit."""
        leverage = np.zeros(len(regression.response))
        rows = slice(None) if self.rows is None else self.rows
        leverage[rows] = LeastSquares.of(self._part(regression)).leverage
        return leverage

    def tuned(self, regression: Regression) -> Solver:
        """With the penalty held at what this regression chooses, so that iterations can settle."""
        if self.penalty is None or not isinstance(self.penalty.alpha, str):
            return self
        return replace(self, penalty=replace(self.penalty, alpha=self._penalised(regression).alpha))

    @property
    def shrinks(self) -> bool:
        return self.penalty is not None and self.penalty.alpha != 0

    def unpenalised(self, n_columns: int) -> Array:
        """Which of the rule's columns nothing keeps finite."""
        if self.penalty is None or self.penalty.alpha == 0:
            return np.ones(n_columns, dtype=bool)
        return np.isin(np.arange(n_columns), self.penalty.free)
