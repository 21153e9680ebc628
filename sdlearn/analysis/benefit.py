"""Each patient's verdict of benefit or harm, from a linear rule's simultaneous band."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.data.samples.subgroups import Covariate, rule_covariates
from sdlearn.evaluation.benefit import VERDICTS, Benefit, Verdicts
from sdlearn.evaluation.profile import traits_of
from sdlearn.evaluation.statement import Case, cases_of
from sdlearn.exceptions import BiasWarning, InputError, warn
from sdlearn.facts import p_clause
from sdlearn.inference.bands import Band
from sdlearn.inference.covariance import sandwich_estimate
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.linearity import linearity_pvalue
from sdlearn.options import check_fraction
from sdlearn.report.caption import Caption
from sdlearn.report.header import without_fitting

_NOT_LINEAR = 0.01


def _sandwich(intervals: Intervals) -> Estimate | None:
    """A second opinion on U₀⁻¹, as a band leans on its weakest direction."""
    analysis = intervals.analysis
    if intervals.estimate.cov_type == "asymptotic" and analysis.has_rows:
        with suppress(InputError):
            return sandwich_estimate(
                analysis.fit.least_squares, replace(analysis.design, groups=None)
            )
    return None


def _linearity_cautions(analysis: Analysis) -> list[str]:
    if not analysis.has_rows:
        return ["These results hold no one set of rows, so the linear model was not checked."]
    fit = analysis.fit
    is_wide = 2 * fit.regression.n_coefficients > fit.sample.n
    if is_wide or not (pvalue := linearity_pvalue(fit, analysis.design)) < _NOT_LINEAR:
        return []
    message = (
        f"The effect does not look linear in these terms (test_linearity: {p_clause(pvalue)}), so "
        "verdicts may be wrong. Add terms, such as bs(age, df=4)."
    )
    warn(message, BiasWarning)
    return [message]


def benefit_of(
    intervals: Intervals, pair: tuple[int, int], data: Any, gain: float, alpha: float
) -> tuple[Benefit, Caption]:
    if intervals.selection_method not in (None, "debiased"):
        raise InputError(
            f"who_benefits does not combine with post_selection({intervals.selection_method!r}), "
            "whose intervals are for the selected model alone. Use post_selection('debiased')."
        )
    check_fraction("alpha", alpha)
    analysis = intervals.analysis
    terms, scale, maximize = analysis.terms, analysis.outcome.measure, analysis.maximize
    boundary = gain * (1 if maximize else -1) + 0.0
    patients, functionals, known = analysis.covariates(data), None, {}
    if analysis.has_rows:
        exog = np.vstack([analysis.data.sample.exog, patients.exog])
        functionals, known = terms.effect_functionals(exog, *pair), rule_covariates(analysis.data)
    band = Band.of(intervals.estimate, functionals, _sandwich(intervals))
    verdicts = Verdicts(terms, band, pair, boundary, maximize, alpha)
    table = verdicts.table(patients)
    choice = verdicts.of_intervals(table)
    cases: tuple[Case, ...] = ()
    if known and analysis.formula_fault is None:
        fitted = choice if data is None else verdicts.recommend(analysis.covariates(None))
        cases = cases_of(analysis.data, known, verdicts, fitted)
    described = [
        replace(known.get(name) or Covariate(str(name), one), column=one)
        for name, one in patients.variables().items()
        if name in known or not known
    ]
    benefit = Benefit(
        analysis.pair_name(*pair),
        f"{scale.name} {'above' if maximize else 'below'} {scale.values(boundary):.4g}",
        alpha,
        np.bincount(choice, minlength=len(VERDICTS)),
        traits_of(described, choice, len(VERDICTS)),
        cases,
        verdicts.pvalue(patients),
        (patients.index, patients.spread(np.column_stack([scale.values(table), choice]))),
    )
    return benefit, replace(
        analysis.caption,
        facts=without_fitting(analysis.caption.facts),
        cautions=[*_linearity_cautions(analysis), *intervals.rule_cautions],
        quantity=scale.name,
    )
