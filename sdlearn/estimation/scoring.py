"""Fisher scoring: under a link, the regression is repeated until it returns its own pilot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.estimation import iteration
from sdlearn.estimation.regressions import (
    Nuisance,
    current_point,
    scale_of,
    weighted_regression,
    with_pilot,
)
from sdlearn.estimation.solver import Solver
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.scales import RatioScale, Scale

_ROUGH, _PENALISED, _EXACT = 1e-2, 1e-4, 1e-8  # tolerances of the iterations under a link
_UNSETTLED = (
    "The estimates did not converge, as when some terms all but separate the events of one arm "
    "from the rest. Merge rare levels, use fewer terms or a larger penalty, or compare "
    "differences with link='identity'."
)


def _iterated(scale: RatioScale, nuisance: Nuisance, solve: Solver, tolerance: float) -> Nuisance:
    """With the pilot at which the last regression returns its own pilot.

    Failing that it is zero, from where one step is finite even under separation.
    """
    sample, given = scale.sample, nuisance.variance
    zero = np.zeros(len(sample.names) * (sample.n_arms - 1))
    dispersion = None
    if given is not None and sample.variance.known is None:
        dispersion = given / scale.assumed_variance(current_point(sample, nuisance))

    def at(pilot: Array) -> Nuisance:
        moved = with_pilot(scale, nuisance, pilot)
        if dispersion is None:
            return moved
        return replace(
            moved, variance=dispersion * scale.assumed_variance(current_point(sample, moved))
        )

    def step(pilot: Array) -> Array:
        return solve(weighted_regression(scale, at(pilot)))[0]

    if nuisance.fault is not None:
        return at(zero)
    start = zero if nuisance.pilot is None else nuisance.pilot
    solution = iteration.fixed_point(step, start, sample.standard_exog, tolerance)
    return replace(at(zero), fault=_UNSETTLED) if solution is None else at(solution)


def started(sample: Sample, nuisance: Nuisance) -> Nuisance:
    zero = np.zeros(len(sample.names) * (sample.n_arms - 1))
    return replace(nuisance, pilot=zero) if nuisance.pilot is None else nuisance


def step_estimate(scale: Scale, nuisance: Nuisance, solve: Solver) -> tuple[Array, float]:
    """The coefficients of a step before the last, and their degrees of freedom."""
    if (ratio := scale.iterated) is None:
        return solve(weighted_regression(scale, nuisance))
    nuisance = started(scale.sample, nuisance)
    tuned = solve.tuned(weighted_regression(scale, nuisance))
    return tuned(weighted_regression(scale, _iterated(ratio, nuisance, tuned, _ROUGH)))


def converged(sample: Sample, outcome: Outcome, nuisance: Nuisance, solve: Solver) -> Nuisance:
    """Ready for `final_regression`. On the outcome's own scale there is nothing to iterate."""
    scale = scale_of(sample, outcome, nuisance).iterated
    if scale is None:
        return nuisance
    nuisance = replace(started(sample, nuisance), weight_factors=None, firth_correction=None)
    solve = solve.tuned(weighted_regression(scale, nuisance))
    nuisance = _iterated(scale, nuisance, solve, _ROUGH)
    if nuisance.variance is None:
        assumed, scores = scale.with_dispersion(current_point(sample, nuisance))
        nuisance = replace(nuisance, variance=assumed, variance_scores=scores)
    if nuisance.fault is not None:
        return nuisance
    regression, point = weighted_regression(scale, nuisance), current_point(sample, nuisance)
    used = abs(np.asarray(nuisance.pilot)).reshape(len(sample.names), -1).sum(axis=1) > 0
    weight_factors = iteration.weight_factors(regression, scale.derivatives(point), used)
    firth_correction = None
    # A known or constant main effect leaves a textbook estimator, which is kept as it is.
    if nuisance.expected is not None and not solve.shrinks:
        firth_correction = scale.firth_correction(point, solve.leverage(regression))
        if scale.binary:
            factors = scale.corrected_information(point, firth_correction)
            weight_factors = factors if weight_factors is None else weight_factors * factors
    nuisance = replace(nuisance, weight_factors=weight_factors, firth_correction=firth_correction)
    return _iterated(scale, nuisance, solve, _PENALISED if solve.shrinks else _EXACT)
