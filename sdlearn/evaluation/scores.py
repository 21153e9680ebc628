"""Doubly robust scores: each row's stand-in for its outcome under every arm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import Sample, Source
from sdlearn.data.samples.strata import arm_shares, cell_totals
from sdlearn.estimation import regressions
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.inference.diagnostics import known_shares_disagree
from sdlearn.nuisance.exposure import expected_exposure, exposure_by_arm
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.main_effect import PILOT, learn_outcome
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.transforms import SubgroupResponse
from sdlearn.runtime import one_job, single_threaded

# For a fit that learned no main effect: quick enough for every summary.
_QUICK, _QUICK_SPLITS = ("lasso",), 3
_STEEPEST = 1.5  # a model that predicts almost nothing must not have its noise blown up


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """E(R | x, a), n×K, at each row's own exposure, and the `name` of the model that gave it.

    `held_out` is False if a row's own outcome helped to predict it. A regression on these very
    rows knows each residual's weight in each arm's mean, n×K, and each row's `leverage`. If it
    `has_df`, its means have a t distribution in any design.
    """

    expected: Array
    name: str = "learned, and held out by fold"
    held_out: bool = True
    residual_weights: Array | None = None
    leverage: Array | None = None
    has_df: bool = False
    is_adjusted: bool = True


@dataclass(frozen=True, eq=False)
class Tilt:
    """A target population: each row's weight h(x), and its count, whose mean given x is h(x).

    The count depends on the arm received, which allows for h(x) being estimated. `cancels` marks
    the arms whose propensity is a factor of h(x): nothing is divided by it, so it is not clipped.
    """

    weights: Array
    counts: Array
    cancels: Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The rows behind every average, subgroup and value, with their row weights and clusters.

    An arm's mean is the sum of its `values` over the sum of the `row_weights`, both under any
    sampling weights. `expected_exposure` is n×K. The functions are called only when they are
    needed. `refit` gives the scores of a subgroup that gets a model of its own.
    """

    sample: Sample
    kind: Outcome
    propensity: Propensity
    learn_model: Callable[[], OutcomeModel]
    expected_exposure: Array | None = None
    subgroup_response: SubgroupResponse | None = None
    refit: Callable[[Array], Scores] | None = None
    tilt: Tilt | None = None

    @classmethod
    def of(cls, fit: Fit) -> Scores:
        """On a fit's own rows, with its own nuisance models where it has them."""
        sample, settings, nuisance = fit.sample, fit.settings, fit.nuisance
        exposure = nuisance.exposure
        if exposure is None and sample.exposure is not None:
            exposure = exposure_by_arm(sample, nuisance.propensity.clipped)
        response = settings.outcome.subgroup_response(sample, lambda: settings.hazard_folds(sample))
        propensity = _among_these_rows(sample, nuisance.propensity)
        model = cache(lambda: _by_stratum(sample, propensity, _own_model(fit)))
        return cls(sample, settings.outcome, propensity, model, exposure, response)

    @classmethod
    def cross_fitted(cls, given: Sample, settings: Settings) -> Scores:
        """With nuisance models that are learned afresh among these rows."""
        sample, folds = settings.prepared(given), cache(lambda: settings.folds(given))
        with single_threaded(), one_job():
            propensity = _among_these_rows(sample, learn_propensity(sample, folds))
            exposure = expected_exposure(sample, propensity, folds)

        def model() -> OutcomeModel:
            return _by_stratum(
                sample, propensity, _learned_model(sample, settings, folds(), ("auto",))
            )

        return cls(sample, settings.outcome, propensity, cache(model), exposure)

    def _with_quick_model(self, sample: Sample, settings: Settings) -> Scores:
        def model() -> OutcomeModel:
            quick = _quick_model(sample, settings.for_rows(sample))
            return _by_stratum(sample, self.propensity, quick)

        return replace(self, sample=sample, learn_model=cache(model))

    def clustered_by(self, design: StudyDesign, settings: Settings) -> Scores:
        """For the variance alone, which may have other clusters than the folds kept whole.

        Where a cluster has one arm, a model that saw its other rows hides the cluster's effect.
        """
        if design.groups is self.sample.design.groups:
            return self
        sample = replace(self.sample, design=design)
        if self.sample.main_effect.known is not None or mixes_arms(sample).mean() > 0.5:
            return replace(self, sample=sample)
        return self._with_quick_model(sample, settings)

    def of_competing_event(self, settings: Settings) -> Scores | None:
        """With a quick outcome model of its own, if there is such an event."""
        sample = self.kind.competing_sample(self.sample)
        if sample is None:
            return None
        own = self._with_quick_model(replace(sample, main_effect=Source()), settings)
        return replace(own, subgroup_response=None)

    def tilted(self, target: str, treated: int) -> Scores:
        """For the `target`, in which "treated" means those who received that arm."""
        sample, chances, known = self.sample, self.propensity.by_arm, self.sample.propensity.known
        if target == "all":
            return self
        if known is not None and not np.array_equal(known, chances):  # they define the target
            return replace(self, propensity=Propensity(known)).tilted(target, treated)
        if target == "treated":
            counts, own = 1.0 * (sample.arm == treated), np.arange(sample.n_arms) == treated
            return replace(self, tilt=Tilt(chances[:, treated], counts, own))
        overlap = 1 / (1 / chances).sum(axis=1)
        # The second is the first plus its derivative by the propensities, times their residuals.
        estimated = (overlap / sample.observed(chances)) ** 2
        counts = estimated if sample.propensity.candidates else overlap
        return replace(self, tilt=Tilt(overlap, counts, np.ones(sample.n_arms, dtype=bool)))

    def within(self, rows: Array) -> Scores:
        """Those of a subgroup, which stands on its own follow-up."""
        if self.refit is not None:
            return self.refit(rows)
        sample = self.sample.take(rows)
        if self.subgroup_response is not None and len(rows):
            sample = replace(sample, outcome=self.subgroup_response(rows))
        leverage = None if self.model.leverage is None else self.model.leverage[rows]
        model = replace(self.model, expected=self.model.expected[rows], leverage=leverage)
        exposure = None if self.expected_exposure is None else self.expected_exposure[rows]
        propensity = replace(self.propensity, by_arm=self.propensity.by_arm[rows])
        tilt = self.tilt and Tilt(
            self.tilt.weights[rows], self.tilt.counts[rows], self.tilt.cancels
        )
        return Scores(sample, self.kind, propensity, lambda: model, exposure, tilt=tilt)

    def at_visit(self, rows: Array) -> Scores:
        """Those of one visit's rows, which are independent patients.

        The models saw all visits. So they are fitted to this one's level, and to who attended it.
        """
        sample, propensity = self.sample.take(rows).with_design(groups=None), self.propensity
        chances = arm_shares(sample) if sample.propensity.absent else propensity.by_arm[rows]
        if not sample.propensity.absent and len(rows) < self.sample.design.n_units:
            chances = _rescaled(sample, replace(propensity, by_arm=chances))
        propensity = replace(propensity, by_arm=chances)

        def model() -> OutcomeModel:
            strata = (
                np.zeros(sample.n, int) if sample.design.strata is None else sample.design.strata
            )
            own = replace(self.model, expected=self.model.expected[rows])
            return _by_stratum(sample.with_design(strata=strata), propensity, own)

        exposure = None if self.expected_exposure is None else self.expected_exposure[rows]
        return Scores(sample, self.kind, propensity, cache(model), exposure)

    @property
    def model(self) -> OutcomeModel:
        return self.learn_model()

    @property
    def tilt_weights(self) -> Array:
        return np.ones(self.sample.n) if self.tilt is None else self.tilt.weights

    @property
    def tilt_counts(self) -> Array:
        return np.ones(self.sample.n) if self.tilt is None else self.tilt.counts

    @property
    def divisors(self) -> Array:
        """The n×K propensities, clipped where the target divides by them."""
        by_arm, clipped = self.propensity.by_arm, self.propensity.clipped
        return clipped if self.tilt is None else np.where(self.tilt.cancels, by_arm, clipped)

    @cached_property
    def row_weights(self) -> Array:
        """How much each row counts in a mean: its time at risk or 1, times its `Tilt` count."""
        return self.tilt_counts * (1 if self.sample.exposure is None else self.sample.exposure)

    @cached_property
    def usual_exposure(self) -> Array:
        """What each row could expect before its arm was drawn."""
        if self.expected_exposure is None:
            return self.row_weights
        return np.sum(self.propensity.by_arm * self.expected_exposure, axis=1)

    @cached_property
    def inverse_probability(self) -> Array:
        """1/π of the arm received, with π as that arm's share of the time at risk."""
        weights = 1 / self.sample.observed(self.divisors)
        if self.expected_exposure is None:
            return weights
        return weights * self.usual_exposure / self.sample.observed(self.expected_exposure)

    @cached_property
    def _calibrated(self) -> tuple[Array, Array]:
        """μ̂, and the weights of its residuals.

        Exposure may follow what no model saw. So each arm's rates are scaled to its weighted
        events, and its weights to the events that the whole sample would have had.
        """
        sample, expected, weights = self.sample, self.model.expected, self.inverse_probability
        if sample.exposure is None or self.model.residual_weights is not None:
            return expected, weights * self.tilt_weights
        weights, counts = weights * self.tilt_weights, self.tilt_counts * sample.design.weights
        seen, predicted = (
            np.bincount(sample.arm, sample.design.weights * weights * one, sample.n_arms)
            for one in (sample.outcome, sample.observed(expected))
        )
        predicted = np.where(predicted > 0, predicted, np.inf)
        return expected * seen / predicted, weights * (counts @ expected / predicted)[sample.arm]

    @cached_property
    def arm_weights(self) -> Array:
        """n×K: the weight of each row's residual in each arm's mean."""
        if self.model.residual_weights is not None:
            return self.model.residual_weights
        return np.eye(self.sample.n_arms)[self.sample.arm] * self._calibrated[1][:, None]

    @cached_property
    def residuals(self) -> Array:
        return self.sample.outcome - self.sample.observed(self._calibrated[0])

    @cached_property
    def values(self) -> Array:
        """μ̂_a + 1{A = a}(R - μ̂_a)/π_a, n×K: unbiased if either μ̂ or π is right."""
        return (
            self._calibrated[0] * self.tilt_counts[:, None]
            + self.arm_weights * self.residuals[:, None]
        )

    @property
    def means(self) -> Array:
        """Each arm's."""
        weights = self.sample.design.weights
        means = weights @ self.values / (weights @ self.row_weights)
        return np.clip(means, 0, 1) if self.kind.is_risk(self.sample) else means

    def extrapolation_variance(self, shares: Array) -> Array:
        """What the rows with no counterpart in an arm add to the variance of each arm's mean.

        `shares` are the rows' parts in those means, n×K. The arm's own patients among them, and
        one more, are taken to stand for them all.
        """
        sample, variances = self.sample, np.zeros(self.sample.n_arms)
        regions, clipped = sample.unsupported, self.propensity.unsupported
        if regions is not None and clipped is not None:
            clipped = clipped & ~regions
        for lacking in (one for one in (regions, clipped) if one is not None):
            squares = np.bincount(sample.arm, self.residuals**2, sample.n_arms) / np.maximum(
                sample.arm_sizes, 1
            )
            witnesses = np.bincount(sample.arm, sample.observed(lacking), sample.n_arms)
            variances += np.sum(shares * lacking, axis=0) ** 2 * squares / (witnesses + 1)
        return variances if self.tilt is None else variances * ~self.tilt.cancels

    def in_outcome_units(self, effects: Array) -> Array:
        """A rule's n×K effects, such that their differences compare with those of the scores."""
        scale = self.kind.scale(self.sample, self.propensity.by_arm, self.expected_exposure)
        # A row's own exposure would tell of its outcome.
        usual = self.usual_exposure / self.row_weights
        return scale.in_outcome_units(effects, self.model.expected) * usual[:, None]


def _rescaled(sample: Sample, propensity: Propensity) -> Array:
    """The chances among these rows, if each arm has kept a share of its own."""
    inverse = sample.design.shares / sample.observed(propensity.clipped)
    chances = propensity.by_arm * np.bincount(sample.arm, inverse, sample.n_arms)
    return chances / chances.sum(axis=1, keepdims=True)


def _among_these_rows(sample: Sample, propensity: Propensity) -> Propensity:
    """Known chances that overstate an arm would hide the error of its learned mean."""
    if sample.main_effect.known is None and known_shares_disagree(sample):
        return replace(propensity, by_arm=_rescaled(sample, propensity))
    return propensity


def _by_stratum(sample: Sample, propensity: Propensity, model: OutcomeModel) -> OutcomeModel:
    """Regressed on itself and the strata in each arm: Bannick and others' joint calibration.

    The variance is then the same under permuted blocks as under simple randomisation.
    """
    if sample.design.strata is None:
        return model
    weights = sample.design.weights / sample.observed(propensity.clipped)
    cells = (sample.design.strata, sample.arm)
    time = np.ones(sample.n) if sample.exposure is None else sample.exposure
    sizes, expected = np.maximum(cell_totals(sample, weights * time), 1e-300), model.expected
    if sample.exposure is None:
        own, seen = (
            one - (cell_totals(sample, weights * one) / sizes)[cells]
            for one in (sample.observed(expected), sample.outcome)
        )
        squares, products = (np.bincount(sample.arm, weights * own * one) for one in (own, seen))
        expected = expected * np.clip(
            products / (squares + 1e-9 * weights @ seen**2 + 1e-300), 0, _STEEPEST
        )
    shifts = cell_totals(sample, weights * (sample.outcome - sample.observed(expected))) / sizes
    leverage: Array = weights * time / sizes[cells]
    if sample.design.groups is not None:
        within = np.unique(sample.design.groups * sample.n_arms + sample.arm, return_inverse=True)[
            1
        ]
        leverage = np.bincount(within, leverage)[within]
        # A cluster that holds a whole cell keeps the error of that cell's shift in its own scores.
        leverage = np.where(leverage > 1 - 1e-9, 0.0, leverage)
    return replace(
        model, expected=expected + shifts[sample.design.strata] * time[:, None], leverage=leverage
    )


def _own_model(fit: Fit) -> OutcomeModel:
    sample, expected, known = fit.sample, fit.nuisance.expected, fit.sample.main_effect.known
    if known is not None:
        if expected is None:
            effects = fit.terms.arm_effects(fit.coefficients, sample.exog)
            scale = regressions.scale_of(sample, fit.settings.outcome, fit.nuisance)
            expected = scale.expected(known, effects)
        return OutcomeModel(expected, "known main effect, and the rule", held_out=False)
    if expected is not None:
        return OutcomeModel(expected)
    settings = fit.settings
    return _quick_model(sample, settings if settings.has_own_folds else settings.for_rows(sample))


def _quick_model(sample: Sample, settings: Settings) -> OutcomeModel:
    try:
        folds = settings.folds(sample).first(_QUICK_SPLITS)
    except InputError:  # an arm has a single cluster or row
        time = np.ones(sample.n) if sample.exposure is None else sample.exposure
        totals, times = (
            np.bincount(sample.arm, sample.design.weights * one) for one in (sample.outcome, time)
        )
        rates = totals / times
        return OutcomeModel(np.outer(time, rates), "the arms' means", held_out=False)
    default = PILOT if sample.propensity.candidates else _QUICK
    return _learned_model(sample, settings, folds, default)


def _learned_model(
    sample: Sample, settings: Settings, folds: Folds, default: tuple[str, ...]
) -> OutcomeModel:
    candidates = sample.main_effect.candidates or default
    with single_threaded(), one_job():
        expected, candidate_scores = learn_outcome(
            sample, folds, candidates, link=settings.outcome.link
        )
    return OutcomeModel(expected, ", ".join(candidate_scores.names))
