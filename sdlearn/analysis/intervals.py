"""An analysis with intervals: what a rule's results and its contrasts have in common."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.review import IntervalChecks, IntervalNotes
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import CovarianceWarning, InputError, warn
from sdlearn.inference import selection
from sdlearn.inference.adaptive import adaptive_coefficients
from sdlearn.inference.covariance import CovarianceChoice, estimate_from
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.heterogeneity import heterogeneity_estimate
from sdlearn.options import Array, SelectionMethod, check_option
from sdlearn.report import wording


@dataclass(eq=False)
class Intervals:
    """An analysis with an estimate that has a covariance.

    `reported` marks the coefficients of B* that are estimated; the others are held at zero.
    `under_null` stands in for the `estimate` in the test of heterogeneity, where terms are many.
    An adaptive estimate takes its `weighted_share` from the analysis's fit, and its covariance from
    the unweighted one.
    """

    analysis: Analysis
    estimate: Estimate
    reported: Array
    n_rows: int
    selection_method: str | None = None
    under_null: Estimate | None = None
    weighted_share: float | None = None

    @cached_property
    def checks(self) -> IntervalChecks:
        fit = self.analysis.fit
        fit = fit if self.weighted_share is None else fit.unweighted
        return IntervalChecks(fit, self.estimate, self.reported, self.analysis.design)

    @cached_property
    def review(self) -> IntervalNotes:
        notes = self.checks.notes(self.under_null)
        if self.weighted_share is None:
            return notes
        part = round(100 * self.weighted_share)
        share = f"{part}% from the weighted fit, {100 - part}% from the unweighted one"
        note = wording.adaptive_note(self.analysis.outcome.counting)
        return IntervalNotes([note, *notes.notes], facts=(("Estimate", share),))

    @classmethod
    def unpenalised(
        cls, analysis: Analysis, choice: CovarianceChoice, *, adaptive: bool = False
    ) -> Intervals:
        if adaptive and choice.kind == "asymptotic":
            raise InputError(
                "cov_type='asymptotic' does not combine with adaptive: it assumes that the effect "
                "is linear. Use 'sandwich'."
            )
        analysis, fit, share = analysis.under(choice), analysis.fit, None
        design = choice.applied_to(analysis.design)
        if adaptive:
            moved = adaptive_coefficients(fit, design)
            analysis, fit, share = analysis.for_adaptive(), fit.unweighted, moved.share
        estimate = estimate_from(fit.least_squares, choice, inverse_variance=fit.weighted)
        under_null = heterogeneity_estimate(fit, estimate, design)
        if adaptive:
            estimate = replace(estimate, coefficients=moved.coefficients)
        everything = np.ones(len(estimate.coefficients), dtype=bool)
        intervals = cls(analysis, estimate, everything, fit.sample.n, None, under_null, share)
        for message in intervals.checks.warnings:
            warn(message, CovarianceWarning)
        return intervals

    @classmethod
    def after_selection(cls, analysis: Analysis, method: str) -> Intervals:
        check_option("method", method, SelectionMethod)
        after = selection.METHODS[method](analysis.fit)
        return cls(
            analysis, after.estimate, after.reported, len(after.rows), method, after.under_null
        )

    def coefficients_of(self, refit: Fit) -> tuple[Terms, Array]:
        """What these would be for a fit on other rows."""
        if self.selection_method is not None:
            return refit.terms, selection.METHODS[self.selection_method](
                refit
            ).estimate.coefficients
        if self.weighted_share is not None:
            return refit.terms, adaptive_coefficients(refit, refit.sample.design).coefficients
        return refit.terms, refit.coefficients

    @property
    def rule_cautions(self) -> list[str]:
        return [*self.review.rule_notes, *self.analysis.caption.cautions]

    def table(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        terms = self.analysis.terms
        columns, functionals = terms.contrast_functionals(first, second, self.reported)
        return self.estimate.table(functionals, alpha).set_axis([terms.names[k] for k in columns])

    def frame(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        table = self.table(first, second, alpha).rename_axis("term").reset_index()
        table.insert(0, "versus", [self.analysis.terms.arms[second]] * len(table))
        table.insert(0, "arm", [self.analysis.terms.arms[first]] * len(table))
        return table
