"""The published steps and the efficient ones, up to the last regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.estimation import iteration
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression, effect, outcome_factor, vertices
from sdlearn.estimation.solver import Solver
from sdlearn.nuisance import main_effect, variance
from sdlearn.nuisance.exposure import expected_exposure
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.scales import Point, RatioScale, Scale, Working
from sdlearn.runtime import one_job, progress, single_threaded

_ROUGH, _PENALISED, _EXACT = 1e-2, 1e-4, 1e-8  # tolerances of the iterations under a link
_UNSETTLED = (
    "The estimates did not converge, as when some terms all but separate the events of one arm "
    "from the rest. Merge rare levels, use fewer terms or a larger penalty, or compare "
    "differences with link='identity'."
)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """All that the last regression needs.

    `variance` and `expected` are n×K, on the outcome's scale, and `main_effect` is on the link's.
    The rest is for a link, which is made linear at the `pilot`: the weights' `steepness`, what is
    `added` to each outcome against bias, and a `fault` that says why the estimates are not to be
    shown, though the rule can still be judged. `exposure` is the expected one, n×K.
    """

    propensity: Propensity
    main_effect: Array | None = None
    variance: Array | None = None
    pilot: Array | None = None
    main_effect_scores: CandidateScores | None = None
    variance_scores: CandidateScores | None = None
    expected: Array | None = None
    steepness: Array | None = None
    added: Array | None = None
    fault: str | None = None
    exposure: Array | None = None


def scale_of(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Scale:
    return outcome.scale(sample, nuisance.propensity.by_arm, nuisance.exposure)


def _point(sample: Sample, nuisance: Nuisance) -> Point:
    def effects() -> Array:
        if nuisance.pilot is None:
            return np.zeros((sample.n, sample.n_arms))
        by_arm = nuisance.pilot.reshape(len(sample.names), -1) @ vertices(sample.n_arms).T
        return sample.standard_exog @ by_arm / outcome_factor(sample.n_arms)

    return Point(
        nuisance.main_effect, nuisance.variance, effects, nuisance.steepness, nuisance.added
    )


def _at(scale: Scale, nuisance: Nuisance, pilot: Array | None) -> Nuisance:
    """With this pilot, and the learned main effect that goes with it."""
    moved = replace(nuisance, pilot=pilot)
    if moved.expected is None:
        return moved
    effects = _point(scale.sample, moved).effects
    return replace(moved, main_effect=scale.main_effect(moved.expected, effects))


def in_outcome_units(
    sample: Sample, outcome: Outcome, nuisance: Nuisance, residuals: Array
) -> Array:
    """From those of the last regression."""
    working = scale_of(sample, outcome, nuisance).working(_point(sample, nuisance))
    residuals = working.unit * residuals / outcome_factor(sample.n_arms)
    return residuals if nuisance.added is None else residuals - nuisance.added


def _initial(sample: Sample, working: Working, propensity: Array) -> Regression:
    return Regression(
        sample.standard_exog,
        vertices(sample.n_arms)[sample.arm],
        outcome_factor(sample.n_arms) * working.response,
        1 / sample.observed(propensity),
    )


def initial_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 4 and 7: D-, AD- or RD-Learning, with weights 1/π."""
    scale = scale_of(sample, outcome, nuisance)
    return _initial(sample, scale.working(_point(sample, nuisance)), scale.propensity)


def mean_vertex(propensity: Array, variances: Array) -> Array:
    """ū(x): the vertices averaged with weights π/σ²."""
    precision = propensity / variances
    return precision @ vertices(propensity.shape[1]) / precision.sum(axis=1, keepdims=True)


def _final(scale: Scale, nuisance: Nuisance) -> Regression:
    sample, working = scale.sample, scale.working(_point(scale.sample, nuisance))
    regression = _initial(sample, working, scale.propensity)
    if working.variance is None:
        return regression
    weights = 1 / (outcome_factor(sample.n_arms) ** 2 * sample.observed(working.variance))
    if nuisance.pilot is None:
        return replace(regression, weights=weights)
    centre = mean_vertex(scale.propensity, working.variance)
    response = regression.response - effect(regression.exog, centre, nuisance.pilot)
    return Regression(
        regression.exog,
        regression.codes - centre,
        response,
        weights,
        derivatives=working.derivatives,
    )


def final_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 9 and 12, with the arm code centred when there is a pilot estimate."""
    return _final(scale_of(sample, outcome, nuisance), nuisance)


def information_by_arm(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Array:
    """n×K: the weight times the squared code that each row would have in each arm, to scale."""
    scale = scale_of(sample, outcome, nuisance)
    variances = scale.working(_point(sample, nuisance)).variance
    if variances is None:
        return 1 / scale.propensity
    if nuisance.pilot is None:
        return 1 / variances
    codes = vertices(sample.n_arms) - mean_vertex(scale.propensity, variances)[:, None]
    return np.sum(codes**2, axis=2) / variances


def _iterated(scale: RatioScale, nuisance: Nuisance, solve: Solver, tolerance: float) -> Nuisance:
    """With the pilot at which the last regression returns its own pilot.

    Failing that it is zero, from where one step is finite even under separation.
    """
    sample, given = scale.sample, nuisance.variance
    zero = np.zeros(len(sample.names) * (sample.n_arms - 1))
    dispersion = None
    if given is not None and sample.variance.known is None:
        dispersion = given / scale.assumed_variance(_point(sample, nuisance))

    def at(pilot: Array) -> Nuisance:
        moved = _at(scale, nuisance, pilot)
        if dispersion is None:
            return moved
        return replace(moved, variance=dispersion * scale.assumed_variance(_point(sample, moved)))

    if nuisance.fault is not None:
        return at(zero)
    start = zero if nuisance.pilot is None else nuisance.pilot
    found = iteration.fixed_point(
        lambda one: solve(_final(scale, at(one)))[0], start, sample.standard_exog, tolerance
    )
    return replace(at(zero), fault=_UNSETTLED) if found is None else at(found)


def _started(sample: Sample, nuisance: Nuisance) -> Nuisance:
    zero = np.zeros(len(sample.names) * (sample.n_arms - 1))
    return replace(nuisance, pilot=zero) if nuisance.pilot is None else nuisance


def _estimate(scale: Scale, nuisance: Nuisance, solve: Solver) -> tuple[Array, float]:
    """The coefficients of a step before the last, and their degrees of freedom."""
    if not isinstance(scale, RatioScale):
        return solve(_final(scale, nuisance))
    nuisance = _started(scale.sample, nuisance)
    tuned = solve.tuned(_final(scale, nuisance))
    return tuned(_final(scale, _iterated(scale, nuisance, tuned, _ROUGH)))


def converged(sample: Sample, outcome: Outcome, nuisance: Nuisance, solve: Solver) -> Nuisance:
    """Ready for `final_regression`. On the outcome's own scale there is nothing to iterate."""
    scale = scale_of(sample, outcome, nuisance)
    if not isinstance(scale, RatioScale):
        return nuisance
    nuisance = replace(_started(sample, nuisance), steepness=None, added=None)
    solve = solve.tuned(_final(scale, nuisance))
    nuisance = _iterated(scale, nuisance, solve, _ROUGH)
    if nuisance.variance is None:
        assumed, scores = scale.with_dispersion(_point(sample, nuisance))
        nuisance = replace(nuisance, variance=assumed, variance_scores=scores)
    if nuisance.fault is not None:
        return nuisance
    regression, point = _final(scale, nuisance), _point(sample, nuisance)
    used = abs(np.asarray(nuisance.pilot)).reshape(len(sample.names), -1).sum(axis=1) > 0
    steepness = iteration.steepness(regression, scale.derivatives(point), used)
    added = None
    # A known or constant main effect leaves a textbook estimator, which is kept as it is.
    if nuisance.expected is not None and not solve.shrinks:
        added = scale.against_bias(point, solve.leverage(regression))
        if scale.binary:
            factors = scale.information_added(point, added)
            steepness = factors if steepness is None else steepness * factors
    nuisance = replace(nuisance, steepness=steepness, added=added)
    return _iterated(scale, nuisance, solve, _PENALISED if solve.shrinks else _EXACT)


@dataclass(frozen=True, eq=False)
class _Steps:
    sample: Sample
    settings: Settings
    scale: Scale
    solve: Solver
    folds: Callable[[], Folds]
    advance: Callable[[], object]

    def initial(self, nuisance: Nuisance) -> tuple[Array, float]:
        return _estimate(self.scale, replace(nuisance, variance=None), self.solve)

    def splits(self, *, pilot: bool) -> Folds:
        """A first pass only has to find weights, and one split does for that."""
        return self.folds().first() if pilot else self.folds()

    def with_main_effect(self, nuisance: Nuisance, *, pilot: bool = False) -> Nuisance:
        """Learn it, under the variance weights if there are any yet."""
        sample, source = self.sample, self.sample.main_effect
        if source.candidates:
            weights = None
            if nuisance.variance is not None:
                assumed = self.scale.family_variance(_point(sample, nuisance))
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
            nuisance = _at(self.scale, nuisance, nuisance.pilot)
        self.advance()
        return nuisance

    def with_variance(
        self, nuisance: Nuisance, estimate: tuple[Array, float], auto: Sequence[str]
    ) -> Nuisance:
        """Learn it from the residuals of an estimate, which becomes the pilot."""
        sample, choices, (coefficients, spent) = self.sample, self.settings.variance, estimate
        nuisance = _at(self.scale, nuisance, coefficients)
        if sample.variance.candidates:
            point = _point(sample, nuisance)
            working = self.scale.working(point)
            residuals = _initial(sample, working, self.scale.propensity).residuals(coefficients)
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
        nuisance = self.with_variance(nuisance, self.initial(nuisance), variance.PILOT)
        first = _estimate(self.scale, nuisance, self.solve)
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
        fault = outcome.obstacle(sample, solve.unpenalised(len(sample.names)))
        propensity = learn_propensity(sample, folds)
        exposure = expected_exposure(
            sample, propensity.by_arm, folds, ratios_only=not sample.variance.candidates
        )
        nuisance = Nuisance(propensity, sample.main_effect.known, fault=fault, exposure=exposure)
        advance()
        scale = scale_of(sample, outcome, nuisance)
        steps = _Steps(sample, settings, scale, solve, folds, advance)
        nuisance = steps.efficient(nuisance) if two_passes else steps.published(nuisance)
        return converged(sample, outcome, nuisance, solve)
