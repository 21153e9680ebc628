"""The whole pipeline, from a sample to coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import Sample, Source
from sdlearn.estimation import regressions, schemes, scoring
from sdlearn.estimation.cluster_facts import cluster_facts
from sdlearn.estimation.clustered import clustered_regression
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.penalty import PenalisedSolution, Penalty, solve_penalised
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression
from sdlearn.estimation.solver import Solver
from sdlearn.estimation.terms import Terms
from sdlearn.facts import Fact
from sdlearn.options import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit:
    """All that one run of the estimator made.

    `regression` is the last one. Coefficients are B* in the standard units of `terms`.
    """

    sample: Sample
    settings: Settings
    nuisance: regressions.Nuisance
    regression: Regression
    penalty: Penalty | None = None
    solution: PenalisedSolution | None = None

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.sample)

    @cached_property
    def least_squares(self) -> LeastSquares:
        return LeastSquares.of(self.regression)

    @property
    def coefficients(self) -> Array:
        return (self.solution or self.least_squares).coefficients

    @property
    def weighted(self) -> bool:
        """Whether the weights are inverse variances, and not 1/π."""
        return self.nuisance.variance is not None

    @property
    def has_variance_model(self) -> bool:
        """Known or learned, and not just that of a link's family."""
        return not self.settings.outcome.for_learning(self.sample).variance.absent

    @property
    def is_reweighted(self) -> bool:
        """Whether a variance model or a correlation sets it apart from the `unweighted` fit."""
        return self.has_variance_model or self.regression.mixes_rows

    @property
    def residuals(self) -> Array:
        """Of the last regression, on the outcome's scale."""
        residuals, outcome = self.regression.residuals(self.coefficients), self.settings.outcome
        return regressions.in_outcome_units(self.sample, outcome, self.nuisance, residuals)

    @property
    def method(self) -> str:
        stabilized = "" if self.sample.variance.absent else "S"
        plain = "D" if self.sample.n_arms == 2 else "AD"
        return f"{stabilized}{plain if self.sample.main_effect.absent else 'RD'}-Learning"

    @property
    def facts(self) -> list[Fact]:
        """More lines for a summary's header, on how the last regression was built."""
        return cluster_facts(self.regression, self.settings.cov_struct)

    @cached_property
    def unweighted(self) -> Fit:
        """The first step: the same main effect, with weights 1/π, or under a link the family's."""
        sample, outcome = replace(self.sample, variance=Source()), self.settings.outcome
        nuisance = replace(self.nuisance, variance=None, pilot=None, variance_scores=None)
        nuisance = scoring.converged(self.sample, outcome, nuisance, Solver())
        regression = regressions.final_regression(self.sample, outcome, nuisance)
        return Fit(sample, replace(self.settings, cov_struct=None), nuisance, regression)

    def refit(self, rows: Array, *, quick: bool = False) -> Fit:
        """Everything relearned from these rows alone; if `quick`, "auto" means one split."""
        part = self.sample.take(rows)
        settings = self.settings.for_rows(part)
        if quick and settings.repeats == "auto":
            settings = replace(settings, repeats=1)
        return fit_rule(part, settings, self.penalty)


def fit_rule(sample: Sample, settings: Settings, penalty: Penalty | None = None) -> Fit:
    folds, constant = cache(lambda: settings.folds(sample)), sample.scaling.constant
    sample = settings.prepared(sample)
    solve = Solver(penalty, constant, folds)
    nuisance = schemes.learn_nuisance(sample, settings, folds, solve)
    regression = regressions.final_regression(sample, settings.outcome, nuisance)
    if settings.cov_struct is not None:
        nuisance, regression = clustered_regression(sample, settings, nuisance, solve)
    if penalty is None:
        return Fit(sample, settings, nuisance, regression)
    solution = solve_penalised(regression, penalty, constant, folds, final=True)
    return Fit(sample, settings, nuisance, regression, penalty, solution)


def once_per_fit(compute: Callable[[Fit, StudyDesign], T]) -> Callable[[Fit, StudyDesign], T]:
    """Keep a diagnostic that several analyses ask for, as long as its fit lives."""
    known: WeakKeyDictionary[Fit, dict[bytes | None, T]] = WeakKeyDictionary()

    @wraps(compute)
    def kept(fit: Fit, design: StudyDesign) -> T:
        own = known.setdefault(fit, {})
        clusters = None if design.groups is None else design.groups.tobytes()
        if clusters not in own:
            own[clusters] = compute(fit, design)
        return own[clusters]

    return kept
