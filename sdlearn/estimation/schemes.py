"""The paper's algorithm, as published and as centred, up to the last regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.regressions import (
    Nuisance,
    current_point,
    scale_of,
    weighted_regression,
    with_pilot,
)
from sdlearn.estimation.scoring import converged, started, step_estimate
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import outcome_factor
from sdlearn.estimation.solver import Solver
from sdlearn.nuisance import main_effect, variance
from sdlearn.nuisance.exposure import expected_exposure
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.propensity import learn_propensity
from sdlearn.options import Array
from sdlearn.outcomes.scales import Scale
from sdlearn.runtime import one_job, progress, single_threaded


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps of both schemes, on one sample."""

    sample: Sample
    settings: Settings
    scale: Scale
    solve: Solver
    folds: Callable[[], Folds]
    advance: Callable[[], object]

    def initial(self, nuisance: Nuisance) -> tuple[Array, float]:
        return step_estimate(self.scale, replace(nuisance, variance=None), self.solve)

    def first_estimate(self, nuisance: Nuisance) -> tuple[Nuisance, tuple[Array, float]]:
        """With the arms' means it is centred on them, as if the variance were constant.

        Weights 1/π would leave in the residuals half of what is extrapolated for a rare arm.
        """
        if nuisance.expected is None or nuisance.variance is not None or self.scale.iterated:
            return nuisance, self.initial(nuisance)
        constant = np.ones_like(nuisance.expected)
        nuisance = replace(started(self.sample, nuisance), variance=constant)
        return nuisance, step_estimate(self.scale, nuisance, self.solve)

    def splits(self, *, pilot: bool) -> Folds:
        """A first pass only has to find weights, and one split does for that."""
        return self.folds().first() if pilot else self.folds()

    def with_main_effect(self, nuisance: Nuisance, *, pilot: bool = False) -> Nuisance:
        """Learn it, under the variance weights if there are any yet."""
        sample, source = self.sample, self.sample.main_effect
        if source.candidates:
            weights = None
            if nuisance.variance is not None:
                assumed = self.scale.family_variance(current_point(sample, nuisance))
                weights = sample.observed(assumed / nuisance.variance)
            by_arm, scores = main_effect.learn_outcome(
                sample,
                self.splits(pilot=pilot),
                source.candidates,
                weights,
                main_effect.PILOT if pilot else main_effect.AUTO,
                self.settings.outcome.link,
            )
            nuisance = replace(nuisance, expected=by_arm, main_effect_scores=scores)
            nuisance = with_pilot(self.scale, nuisance, nuisance.pilot)
        self.advance()
        return nuisance

    def with_variance(
        self, nuisance: Nuisance, estimate: tuple[Array, float], auto: Sequence[str]
    ) -> Nuisance:
        """Learn it from the residuals of an estimate, which becomes the pilot."""
        sample, choices, (coefficients, spent) = self.sample, self.settings.variance, estimate
        nuisance = with_pilot(self.scale, nuisance, coefficients)
        if sample.variance.candidates:
            point = current_point(sample, nuisance)
            working = self.scale.working(point)
            residuals = weighted_regression(self.scale, nuisance).residuals(coefficients)
            squares = (working.unit * residuals / outcome_factor(sample.n_arms)) ** 2
            shape = self.scale.variance_shape(point, squares)
            squares /= self.scale.observed(shape)
            level = None
            if choices.calibrated:
                squares *= sample.n / max(sample.n - spent, sample.n / 2)
                # Only for our own learners: a user's learner gets just the user's columns.
                if all(isinstance(one, str) for one in sample.variance.candidates):
                    level = nuisance.main_effect
            by_arm, scores = variance.learn_variance(
                sample,
                self.splits(pilot=auto == variance.PILOT),
                squares,
                choices,
                auto,
                level,
            )
            by_arm = by_arm * shape * self.scale.relative_exposure
            nuisance = replace(nuisance, variance=by_arm, variance_scores=scores)
        self.advance()
        return nuisance

    def published(self, nuisance: Nuisance) -> Nuisance:
        """Table 1 of the paper."""
        nuisance = self.with_main_effect(nuisance)
        if not self.sample.variance.candidates:
            return replace(nuisance, variance=self.sample.variance.known)
        nuisance = self.with_variance(nuisance, self.initial(nuisance), variance.PUBLISHED)
        return replace(nuisance, pilot=None)

    def efficient(self, nuisance: Nuisance) -> Nuisance:
        """Two passes: the first finds the weights under which the second fits the main effect."""
        nuisance = replace(nuisance, variance=self.sample.variance.known)
        nuisance = self.with_main_effect(nuisance, pilot=True)
        nuisance = self.with_variance(*self.first_estimate(nuisance), variance.PILOT)
        first = step_estimate(self.scale, nuisance, self.solve)
        return self.with_variance(self.with_main_effect(nuisance), first, variance.AUTO)


def learn_nuisance(
    sample: Sample, settings: Settings, folds: Callable[[], Folds], solve: Solver
) -> Nuisance:
    outcome = settings.outcome
    sample = outcome.for_learning(sample)
    two_passes = settings.scheme == "efficient" and not sample.variance.absent
    with (
        single_threaded(),
        one_job(),
        progress("Fitting", 5 if two_passes else 3) as advance,
    ):
        fault = outcome.why_infinite(sample, solve.unpenalised(len(sample.names)))
        propensity = learn_propensity(sample, folds)
        exposure = expected_exposure(
            sample, propensity, folds, ratios_only=not sample.variance.candidates
        )
        nuisance = Nuisance(propensity, sample.main_effect.known, fault=fault, exposure=exposure)
        advance()
        scale = scale_of(sample, outcome, nuisance)
        steps = _Steps(sample, settings, scale, solve, folds, advance)
        nuisance = steps.efficient(nuisance) if two_passes else steps.published(nuisance)
        return converged(sample, outcome, nuisance, solve)
