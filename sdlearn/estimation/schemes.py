"""The published steps and the efficient ones, up to the last regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sdlearn.data.sample import Sample
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression, effect, outcome_factor, vertices
from sdlearn.nuisance import main_effect, variance
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.runtime import one_job, progress, single_threaded

# Gives a regression's coefficients and the degrees of freedom that they spend.
Solver = Callable[[Regression], tuple[Array, float]]


@dataclass(frozen=True, eq=False)
class Nuisance:
    """All that the last regression needs.

    `variance` and `expected` are n×K, on the outcome's scale.
    """

    propensity: Propensity
    main_effect: Array | None = None
    variance: Array | None = None
    pilot: Array | None = None
    main_effect_scores: CandidateScores | None = None
    variance_scores: CandidateScores | None = None
    expected: Array | None = None


def initial_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 4 and 7: D-, AD- or RD-Learning, with weights 1/π."""
    return Regression(
        sample.standard_exog,
        vertices(sample.n_arms)[sample.arm],
        outcome_factor(sample.n_arms) * outcome.working_response(sample, nuisance.main_effect),
        1 / sample.observed(nuisance.propensity.by_arm),
    )


def mean_vertex(propensity: Array, variances: Array) -> Array:
    """ū(x): the vertices averaged with weights π/σ²."""
    precision = propensity / variances
    return precision @ vertices(propensity.shape[1]) / precision.sum(axis=1, keepdims=True)


def final_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 9 and 12, with the arm code centred when there is a pilot estimate."""
    regression = initial_regression(sample, outcome, nuisance)
    if nuisance.variance is None:
        return regression
    weights = 1 / (outcome_factor(sample.n_arms) ** 2 * sample.observed(nuisance.variance))
    if nuisance.pilot is None:
        return replace(regression, weights=weights)
    centre = mean_vertex(nuisance.propensity.by_arm, nuisance.variance)
    response = regression.response - effect(regression.exog, centre, nuisance.pilot)
    return Regression(regression.exog, regression.codes - centre, response, weights)


@dataclass(frozen=True, eq=False)
class _Steps:
    sample: Sample
    settings: Settings
    solve: Solver
    folds: Callable[[], Folds]
    advance: Callable[[], object]

    def initial(self, nuisance: Nuisance) -> Regression:
        return initial_regression(self.sample, self.settings.outcome, nuisance)

    def splits(self, *, pilot: bool) -> Folds:
        """A first pass only has to find weights, and one split does for that."""
        return self.folds().first() if pilot else self.folds()

    def with_main_effect(self, nuisance: Nuisance, *, pilot: bool = False) -> Nuisance:
        """Learn it, under the variance weights if there are any yet."""
        sample, source = self.sample, self.sample.main_effect
        if source.candidates:
            weights = None if nuisance.variance is None else 1 / sample.observed(nuisance.variance)
            by_arm, scores = main_effect.learn_outcome(
                sample,
                self.splits(pilot=pilot),
                source.candidates,
                weights,
                main_effect.PILOT if pilot else main_effect.AUTO,
            )
            nuisance = replace(
                nuisance,
                main_effect=by_arm.mean(axis=1),
                main_effect_scores=scores,
                expected=by_arm,
            )
        self.advance()
        return nuisance

    def with_variance(
        self, nuisance: Nuisance, estimate: tuple[Array, float], auto: Sequence[str]
    ) -> Nuisance:
        sample, choices = self.sample, self.settings.variance
        if sample.variance.candidates:
            coefficients, spent = estimate
            residuals = self.initial(nuisance).residuals(coefficients)
            squares = (residuals / outcome_factor(sample.n_arms)) ** 2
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
            nuisance = replace(nuisance, variance=by_arm, variance_scores=scores)
        self.advance()
        return nuisance

    def published(self, nuisance: Nuisance) -> Nuisance:
        """Table 1 of the paper."""
        nuisance = self.with_main_effect(nuisance)
        if not self.sample.variance.candidates:
            return replace(nuisance, variance=self.sample.variance.known)
        initial = self.solve(self.initial(nuisance))
        return self.with_variance(nuisance, initial, variance.PUBLISHED)

    def efficient(self, nuisance: Nuisance) -> Nuisance:
        """Two passes: the first finds the weights under which the second fits the main effect."""
        nuisance = replace(nuisance, variance=self.sample.variance.known)
        nuisance = self.with_main_effect(nuisance, pilot=True)
        initial = self.solve(self.initial(nuisance))
        nuisance = self.with_variance(nuisance, initial, variance.PILOT)
        first = self.solve(
            final_regression(
                self.sample, self.settings.outcome, replace(nuisance, pilot=initial[0])
            )
        )
        nuisance = self.with_main_effect(nuisance)
        return replace(self.with_variance(nuisance, first, variance.AUTO), pilot=first[0])


def learn_nuisance(
    sample: Sample, settings: Settings, folds: Callable[[], Folds], solve: Solver
) -> Nuisance:
    two_passes = settings.scheme == "efficient" and not sample.variance.absent
    with (
        single_threaded(),
        one_job(),
        progress("Fitting", 5 if two_passes else 3) as advance,
    ):
        nuisance = Nuisance(learn_propensity(sample, folds), sample.main_effect.known)
        advance()
        steps = _Steps(sample, settings, solve, folds, advance)
        return steps.efficient(nuisance) if two_passes else steps.published(nuisance)
