"""The whole pipeline, from a sample to coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.estimation import schemes
from sdlearn.estimation.penalty import PenalisedSolution, Penalty, solve_penalised
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients here are B* in the standard units of `Sample.scaling`."""

    sample: Sample
    settings: Settings
    nuisance: schemes.Nuisance
    penalty: Penalty | None = None
    solution: PenalisedSolution | None = None

    @cached_property
    def regression(self) -> Regression:
        return schemes.final_regression(self.sample, self.nuisance)

    @cached_property
    def least_squares(self) -> Any:
        """The statsmodels fit of the last regression."""
        return self.regression.model().fit()

    @property
    def coefficients(self) -> Array:
        return self.least_squares.params if self.solution is None else self.solution.coefficients

    @property
    def width(self) -> int:
        """Coefficients per term."""
        return self.sample.n_arms - 1

    @cached_property
    def to_original(self) -> Array:
        return np.kron(self.sample.scaling.to_original, np.eye(self.width))

    @property
    def method(self) -> str:
        weighted = not self.sample.variance.absent
        if not self.sample.main_effect.absent:
            return "SRD-Learning" if weighted else "RD-Learning"
        return ("S" if weighted else "") + ("D" if self.width == 1 else "AD") + "-Learning"

    def again(self, rows: Array) -> Fit:
        """Everything relearned from these rows alone."""
        part = self.sample.take(rows)
        return fit_rule(part, self.settings.for_rows(part), self.penalty)


def fit_rule(sample: Sample, settings: Settings, penalty: Penalty | None = None) -> Fit:
    if penalty is None:
        return Fit(
            sample, settings, schemes.learn_nuisance(sample, settings, schemes.least_squares)
        )
    folds, constant = cache(lambda: settings.folds(sample)), sample.scaling.constant

    def solve(regression: Regression) -> tuple[Array, float]:
        step = solve_penalised(regression, penalty, constant, folds, final=False)
        return step.coefficients, step.degrees_of_freedom

    nuisance = schemes.learn_nuisance(sample, settings, solve)
    regression = schemes.final_regression(sample, nuisance)
    solution = solve_penalised(regression, penalty, constant, folds, final=True)
    return Fit(sample, settings, nuisance, penalty, solution)
