"""From a linear fit to a kernel rule with its posterior."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from sdlearn.estimation import regressions, schemes
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel import tuning
from sdlearn.estimation.kernel.basis import (
    FEWEST_AVERAGED,
    Basis,
    Curve,
    Inputs,
    Joint,
    squared_distances,
)
from sdlearn.estimation.kernel.options import KernelOptions
from sdlearn.estimation.kernel.posterior import KernelFit, LeftOut, whitened
from sdlearn.estimation.kernel.thresholds import find_boxes
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.simplex import Regression, outcome_factor, vertices
from sdlearn.estimation.solver import Solver
from sdlearn.options import Array
from sdlearn.runtime import one_job, single_threaded

_LANDMARKS, _TUNING_LANDMARKS = 150, 70
# With many arms there are fewer, as the time grows with the cube of landmarks times axes.
_LANDMARK_CELLS, _TUNING_LANDMARK_CELLS = 1_350, 630
_TUNING_CELLS = 8_000  # rows times axes
_CLUSTERED_ROWS = 5_000
_MOST_KNOTS, _FEWEST_KNOTS, _SPLINE_COLUMNS = 14, 5, 240
_OUTLYING = 4.0
_WORTH_ANOTHER_PASS = (0.03, 0.3)  # shares of the squared error
_LEAST_REMAINDER = 0.01
_WILD_BEND = 2.0  # times the range of the outcome


def _noise(fit: Fit, residuals: Array) -> float:
    """The weighted residuals' size as a slope feels it: near 1 if the weights are right."""
    size = np.average(residuals**2, weights=fit.least_squares.leverage)
    least = 1e-8 * np.mean(fit.regression.response**2 * fit.regression.weights)
    return float(np.sqrt(max(size, least, 1e-300)))


def _by_leverage(fit: Fit) -> Array:
    """The rows in an order that follows neither their positions nor the coding of the terms."""
    order = fit.sample.shuffled_rows(fit.least_squares.residuals)
    return order[np.argsort(fit.least_squares.leverage[order].astype(np.float32), kind="stable")]


def _landmarks(inputs: Array, inverse_length: Array, count: int, rng: np.random.Generator) -> Array:
    """The means of separate groups of rows, gathered around points that lie far apart."""
    inputs = inputs[rng.permutation(len(inputs))[: max(_CLUSTERED_ROWS, 5 * count)]]
    points, seeds = inputs * inverse_length, [0]
    nearest = np.sum((points - points[0]) ** 2, axis=1)
    while len(seeds) < count and nearest.max() > 1e-12:
        seeds.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.sum((points - points[seeds[-1]]) ** 2, axis=1))
    squares = squared_distances(points, points[seeds])
    group = squares.argmin(axis=1)
    for seed in reversed(range(len(seeds))):
        members = group == seed
        if members.sum() < FEWEST_AVERAGED and not members.all():
            squares[:, seed] = np.inf
            group[members] = squares[members].argmin(axis=1)
    return np.array([inputs[group == seed].mean(axis=0) for seed in np.unique(group)])


def _with_landmarks(joint: Joint, inputs: Array, count: int | None, fit: Fit) -> Joint:
    if count is not None and count >= len(inputs):
        return replace(joint, landmarks=inputs, landmarks_are_rows=True)
    rng = np.random.default_rng(fit.settings.seed)
    count = count or min(_LANDMARKS, _LANDMARK_CELLS // fit.terms.width)
    return replace(joint, landmarks=_landmarks(inputs, joint.inverse_length, count, rng))


def _additive_basis(fit: Fit) -> Basis:
    space = Inputs.of(fit.sample)
    inputs, alone = space.at(fit.sample.exog), space.alone
    affordable = _SPLINE_COLUMNS // max(len(alone) * fit.terms.width, 1) + 2
    n_knots = int(np.clip(affordable, _FEWEST_KNOTS, _MOST_KNOTS))
    curves = [Curve.of(int(j), inputs[:, j], n_knots) for j in alone]
    return Basis(space, True, tuple(curve for curve in curves if curve is not None))


def _tuned(
    fit: Fit, options: KernelOptions, basis: Basis, residuals: Array, leverage: Array
) -> KernelFit:
    """`residuals` are whitened by the weights alone, and come from the best fit so far."""
    noise = _noise(fit, residuals / np.sqrt(np.maximum(1 - leverage, _LEAST_REMAINDER)))
    rows = whitened(fit, noise)
    # The likelihood is Gaussian, so it would build a bump around one wild outcome.
    excess = residuals / noise - np.clip(residuals / noise, -_OUTLYING, _OUTLYING)
    rows = replace(rows, response=rows.response - excess)
    lines = Basis(basis.inputs)
    slopes = tuning.tune_amplitudes(rows, lines, tuning.Prior.first(lines))
    if options.kernel == "linear" or not len(basis.inputs.term):
        return KernelFit(fit, lines, [(1.0, rows.unit * slopes.scales(lines))], noise)
    start = replace(tuning.Prior.first(basis), slopes=slopes.slopes)
    additive = tuning.tune_amplitudes(rows, basis, start.additive())
    by_leverage = _by_leverage(fit)
    order = np.random.default_rng(fit.settings.seed).permutation(by_leverage)
    some, inputs = rows.take(order[: _TUNING_CELLS // rows.width]), basis.inputs.at(rows.exog)
    marks = inputs[order[: min(_TUNING_LANDMARKS, _TUNING_LANDMARK_CELLS // rows.width)]]
    basis = tuning.pruned(basis, additive)
    relevance = tuning.relevance(some, basis, additive)
    joint = tuning.first_joint(basis, relevance, options.kernel, marks)
    full, joint = tuning.tune_joint(some, basis, additive, joint, rows.unit)
    joint = _with_landmarks(joint, inputs[by_leverage], options.n_landmarks, fit)
    basis = replace(basis, joint=joint)
    if len(some.response) < fit.sample.n:  # all the rows may show what these did not
        curves, size = np.maximum(full.curves, additive.curves), max(full.joint, start.joint + 1)
        full = tuning.tune_amplitudes(rows, basis, replace(full, curves=curves, joint=size))
    boxes, price = find_boxes(some, basis, rows.unit * slopes.scales(lines), relevance)
    basis = replace(basis, boxes=boxes)
    priors = [prior.with_boxes(len(boxes)) for prior in (start.linear(), additive, full)]
    if boxes:
        priors.append(tuning.tune_boxes(rows, basis, additive))
    return KernelFit(fit, basis, tuning.weighed(rows, basis, priors, price), noise)


def _straightened(linear: Fit, decision: Array) -> Fit:
    """The nuisance models learned again, on an outcome from which the effect's bend is taken out.

    Left in, it passes for noise in the variance, and enters the response along ū.
    """
    sample, settings, width = linear.sample, linear.settings, linear.terms.width
    exog = sample.standard_exog
    bend = decision - exog @ linear.coefficients.reshape(-1, width)
    if abs(bend).max() > _WILD_BEND * np.ptp(sample.outcome):
        # The linear fit is arbitrary in a level that an arm lacks, so take the rule's own line.
        bend = decision - exog @ np.linalg.lstsq(exog, decision, rcond=None)[0]
    by_arm = bend @ vertices(sample.n_arms).T / outcome_factor(sample.n_arms)
    straight = replace(sample, outcome=sample.outcome - sample.observed(by_arm))
    folds = cache(lambda: settings.folds(sample))
    nuisance = schemes.learn_nuisance(straight, settings, folds, Solver())
    last = regressions.final_regression(straight, settings.outcome, nuisance)
    response = last.response + np.sum(bend * last.codes, axis=1)
    if nuisance.expected is not None:
        nuisance = replace(nuisance, expected=nuisance.expected + by_arm)
    regression = Regression(last.exog, last.codes, response, last.weights)
    return replace(linear, nuisance=nuisance, regression=regression)


def _fixed(fit: Fit, options: KernelOptions, alpha: float) -> KernelFit:
    """Plain kernel ridge on the standardised columns, with a free constant."""
    space = Inputs.of(fit.sample, as_coded=True)
    basis, inputs = Basis(space), space.at(fit.sample.exog[_by_leverage(fit)])
    if options.kernel != "linear" and inputs.shape[1]:
        length = options.length_scale or np.sqrt(inputs.shape[1])
        joint = Joint(options.kernel, np.full(inputs.shape[1], 1 / length), 0.0, inputs[:1])
        joint = _with_landmarks(joint, inputs, options.n_landmarks, fit)
        basis = Basis(space, slopes=False, joint=joint)
    noise = _noise(fit, fit.least_squares.residuals)
    scales = np.full(basis.at(fit.sample.exog[:1]).shape[1], noise / np.sqrt(alpha))
    scales[0] = 100 * tuning.FLAT * whitened(fit, noise).unit
    return KernelFit(fit, basis, [(1.0, scales)], noise)


def _relearned(linear: Fit, rule: KernelFit, options: KernelOptions, basis: Basis) -> KernelFit:
    decision, leverage = rule.left_out.decision, rule.left_out.leverage
    fit = _straightened(linear, decision)
    rows = whitened(fit, 1.0)
    left_out = rows.response - np.sum(decision * rows.codes, axis=1)
    return _tuned(fit, options, basis, left_out * (1 - leverage), leverage)


def _left_out_error(fitted: LeastSquares | LeftOut) -> float:
    errors = fitted.residuals / np.maximum(1 - fitted.leverage, _LEAST_REMAINDER)
    return float(np.mean(errors**2))


def kernel_rule(linear: Fit, options: KernelOptions) -> KernelFit:
    """A pass that explains much of what was taken for noise is followed by another."""
    with single_threaded(), one_job():
        if options.alpha is not None:
            return _fixed(linear, options, options.alpha)
        basis, fitted = _additive_basis(linear), linear.least_squares
        rule = _tuned(linear, options, basis, fitted.residuals, fitted.leverage)
        before = _left_out_error(fitted)
        for gain in _WORTH_ANOTHER_PASS:
            after = rule.noise**2 * _left_out_error(rule.left_out)
            if after >= (1 - gain) * before:
                break
            rule = _relearned(linear, rule, options, basis)
            before = rule.noise**2
        return rule
