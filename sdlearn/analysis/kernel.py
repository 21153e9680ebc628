"""A kernel rule, with what its summary says."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.analysis.effects import FittedRule
from sdlearn.analysis.fitted import Analysis
from sdlearn.data.samples.records import Data
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel.basis import chunks
from sdlearn.estimation.kernel.misfit import missed_variance, widened_covariance
from sdlearn.estimation.kernel.options import KernelOptions
from sdlearn.estimation.kernel.posterior import KernelFit
from sdlearn.estimation.kernel.rule import kernel_rule
from sdlearn.estimation.simplex import outcome_factor
from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.kernel import importance, length_scales, predictions
from sdlearn.inference.linearity import linearity
from sdlearn.options import Array
from sdlearn.report.kernel import KernelReview
from sdlearn.runtime import single_threaded

_NAMES = {"rbf": "Gaussian", "matern": "Matern 3/2", "linear": "linear"}
_FORMS = ("linear", "additive", "joint", "thresholds")
_FEW_EVENTS = 100
# All the features of many rows would not fit. Under this estimate, a row's effect and standard
# error serve as its functional.
OF_EFFECT_AND_ERROR = Estimate(np.array([1.0, 0]), np.diag([0, 1.0]), "sandwich", np.inf)
_MISSED = (
    "On held-out rows, trees clearly find part of the effect that this rule missed. The bands are "
    "widened by its size."
)


def _facts(kernel_fit: KernelFit, options: KernelOptions) -> list[Fact]:
    kernel, joint = _NAMES[options.kernel], kernel_fit.basis.joint
    if joint is not None:
        kernel += f", {len(joint.landmarks)} landmarks"
    tuning = "marginal likelihood" if options.alpha is None else f"alpha={options.alpha:g} (given)"
    facts: list[Fact] = [
        ("Kernel", f"{kernel}; {tuning}; {kernel_fit.degrees_of_freedom:.1f} effective df")
    ]
    if len(kernel_fit.priors) > 1:
        pairs = zip(_FORMS, kernel_fit.priors, strict=False)
        facts.append(("Form", " + ".join(f"{one[0]:.2f} {name}" for name, one in pairs if one[0])))
    return facts


def _cautions(fit: Fit) -> list[str]:
    sample, notes = fit.sample, []
    events = sample.n - int(np.unique(sample.outcome, return_counts=True)[1].max())
    if events < min(_FEW_EVENTS, sample.n / 2):
        notes.append(
            f"Only {events} rows differ from the commonest outcome, which says little about the "
            "shape of the effect. The bands may be too narrow."
        )
    return notes


def _review(linear: Fit, kernel_fit: KernelFit, options: KernelOptions) -> KernelReview:
    differs, percentiles, shares = predictions(linear, kernel_fit)
    test: ChiSquared | str
    try:
        test = linearity(linear, linear.sample.design)
    except InputError as error:
        test = str(error)
    return KernelReview(
        _facts(kernel_fit, options),
        _cautions(linear),
        test,
        kernel_fit.basis.joint is not None
        and (len(kernel_fit.priors) == 1 or kernel_fit.priors[0][0] < 0.5),
        differs,
        *importance(kernel_fit),
        length_scales(kernel_fit, tuned=options.alpha is None),
        percentiles,
        shares,
    )


def analyse_kernel(
    model: Any, data: Data, linear: Fit, options: KernelOptions
) -> tuple[Analysis, Estimate, KernelReview]:
    fitted = kernel_rule(linear, options)
    with single_threaded():
        missed = missed_variance(fitted) if options.alpha is None else 0.0
        estimate = Estimate(
            fitted.coefficients, widened_covariance(fitted, missed), "sandwich", np.inf
        )
        review = _review(linear, fitted, options)
    review = replace(review, notes=review.notes + [_MISSED] * bool(missed))
    return Analysis.of(model, data, fitted.fit, fitted.terms), estimate, review


def kernel_record(analysis: Analysis, estimate: Estimate, options: KernelOptions) -> FittedRule:
    def rule_from(refit: Fit) -> tuple[Terms, Array]:
        fitted = kernel_rule(refit, options)
        return fitted.terms, fitted.coefficients

    return FittedRule.of(analysis, estimate.coefficients, rule_from, estimate=estimate)


def effect_and_error(terms: Terms, estimate: Estimate, exog: Array, arm: int) -> Array:
    """n×2, for this arm against the reference."""
    parts = []
    for rows in chunks(len(exog)):
        functionals = terms.effect_functionals(exog[rows], arm, 0)
        parts.append([functionals @ estimate.coefficients, estimate.standard_errors(functionals)])
    return np.hstack(parts).T


def kernel_residuals(fit: Fit, terms: Terms, coefficients: Array) -> Array:
    """Of the last regression, on the outcome's scale."""
    fitted = np.sum(terms.decision(coefficients, fit.sample.exog) * fit.regression.codes, axis=1)
    return (fit.regression.response - fitted) / outcome_factor(fit.sample.n_arms)
