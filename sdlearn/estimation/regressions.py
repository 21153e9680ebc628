"""The paper's regressions, given the nuisance functions: the first, and the centred last one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.simplex import Regression, outcome_factor, vertices
from sdlearn.nuisance.propensity import Propensity
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.scales import Point, Scale, Working

# Too small to bias a fit. Any less, and a level that an arm lacks is lost in rounding error.
_LEAST_CENTRING_CHANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Nuisance:
    """All that the last regression needs.

    `variance` and `expected` are n×K, on the outcome's scale, and `main_effect` is on the link's.
    The rest is for a link, which is made linear at the `pilot`: the weights' `weight_factors`, what
    is `firth_correction` to each outcome against bias, and a `fault` that says why the estimates
    are not to be shown, though the rule can still be evaluated. `exposure` is the expected one,
    n×K.
    """

    propensity: Propensity
    main_effect: Array | None = None
    variance: Array | None = None
    pilot: Array | None = None
    main_effect_scores: CandidateScores | None = None
    variance_scores: CandidateScores | None = None
    expected: Array | None = None
    weight_factors: Array | None = None
    firth_correction: Array | None = None
    fault: str | None = None
    exposure: Array | None = None


def scale_of(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Scale:
    return outcome.scale(sample, nuisance.propensity.by_arm, nuisance.exposure)


def current_point(sample: Sample, nuisance: Nuisance) -> Point:
    def effects() -> Array:
        if nuisance.pilot is None:
            return np.zeros((sample.n, sample.n_arms))
        by_arm = nuisance.pilot.reshape(len(sample.names), -1) @ vertices(sample.n_arms).T
        return sample.standard_exog @ by_arm / outcome_factor(sample.n_arms)

    return Point(
        nuisance.main_effect,
        nuisance.variance,
        effects,
        nuisance.weight_factors,
        nuisance.firth_correction,
    )


def with_pilot(scale: Scale, nuisance: Nuisance, pilot: Array | None) -> Nuisance:
    """With this pilot, and the learned main effect that goes with it."""
    moved = replace(nuisance, pilot=pilot)
    if moved.expected is None:
        return moved
    before, after = (current_point(scale.sample, one) for one in (nuisance, moved))
    return replace(moved, main_effect=scale.main_effect(moved.expected, after.effects, before))


def in_outcome_units(
    sample: Sample, outcome: Outcome, nuisance: Nuisance, residuals: Array
) -> Array:
    """From those of the last regression."""
    working = scale_of(sample, outcome, nuisance).working(current_point(sample, nuisance))
    residuals = working.unit * residuals / outcome_factor(sample.n_arms)
    return residuals if nuisance.firth_correction is None else residuals - nuisance.firth_correction


def unweighted_regression(sample: Sample, working: Working, propensity: Propensity) -> Regression:
    return Regression(
        sample.standard_exog,
        vertices(sample.n_arms)[sample.arm],
        outcome_factor(sample.n_arms) * working.response,
        sample.design.weights / sample.observed(propensity.clipped),
    )


def initial_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 4 and 7: D-, AD- or RD-Learning, with weights 1/π."""
    working = scale_of(sample, outcome, nuisance).working(current_point(sample, nuisance))
    return unweighted_regression(sample, working, nuisance.propensity)


def centring_shares(propensity: Array, variances: Array) -> Array:
    """n×K: each arm's part in the centre, in proportion to π/σ²."""
    precision = np.maximum(propensity, _LEAST_CENTRING_CHANCE) / variances
    return precision / precision.sum(axis=1, keepdims=True)


def centring_effects(scale: Scale, nuisance: Nuisance) -> Array:
    """n×K: every arm's δ, by the arms' learned means if there are any, and else by the pilot."""
    effects = current_point(scale.sample, nuisance).effects
    return effects() if nuisance.expected is None else scale.effects(nuisance.expected, effects)


def centred(regression: Regression, shares: Array, effects: Array) -> Regression:
    """With the code and the response both less their mean over the arms, by these shares."""
    n_arms = shares.shape[1]
    return replace(
        regression,
        codes=regression.codes - shares @ vertices(n_arms),
        response=regression.response - outcome_factor(n_arms) * np.sum(shares * effects, axis=1),
    )


def _shares(scale: Scale, nuisance: Nuisance, working: Working) -> Array | None:
    """Those of the centre, or None if the code is left as it is."""
    if working.variance is not None:
        is_centred = nuisance.pilot is not None
        return centring_shares(scale.propensity, working.variance) if is_centred else None
    # Weights 1/π centre the code themselves, except where π is clipped.
    lacking = nuisance.propensity.unsupported
    if lacking is None or not lacking.any() or scale.sample.main_effect.known is not None:
        return None
    return centring_shares(scale.propensity, nuisance.propensity.clipped)


def weighted_regression(scale: Scale, nuisance: Nuisance) -> Regression:
    sample, working = scale.sample, scale.working(current_point(scale.sample, nuisance))
    regression = unweighted_regression(sample, working, nuisance.propensity)
    if working.variance is not None:
        variances = outcome_factor(sample.n_arms) ** 2 * sample.observed(working.variance)
        regression = replace(regression, weights=sample.design.weights / variances)
    if (shares := _shares(scale, nuisance, working)) is None:
        return regression
    regression = replace(regression, derivatives=working.derivatives)
    return centred(regression, shares, centring_effects(scale, nuisance))


def final_regression(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Regression:
    """Equations 9 and 12, with the arm code centred when there is a pilot estimate."""
    return weighted_regression(scale_of(sample, outcome, nuisance), nuisance)


def information_by_arm(sample: Sample, outcome: Outcome, nuisance: Nuisance) -> Array:
    """n×K: the weight times the squared code that each row would have in each arm, to scale."""
    scale = scale_of(sample, outcome, nuisance)
    working = scale.working(current_point(sample, nuisance))
    variances = nuisance.propensity.clipped if working.variance is None else working.variance
    if (shares := _shares(scale, nuisance, working)) is None:
        return 1 / variances
    codes = vertices(sample.n_arms) - (shares @ vertices(sample.n_arms))[:, None]
    return np.sum(codes**2, axis=2) / variances
