"""A rule whose coefficients have intervals: contrasts, tests, tables and bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.stats import contrast as tests

from sdlearn.analysis import effect_plots
from sdlearn.analysis.effects import FittedRule
from sdlearn.analysis.intervals import Intervals
from sdlearn.data.columns.arms import arms_in_order
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.options import Array, BasisName, PValueAdjustment, check_flag, check_option
from sdlearn.report import header, wording
from sdlearn.report.footnote import with_footnote
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report, Table
from sdlearn.results import table_packages
from sdlearn.results.bands import PredictionResults, given_rows
from sdlearn.results.coefficients import CoefficientResults
from sdlearn.results.contrast import ContrastRecord, ContrastResults
from sdlearn.results.interval_tables import block, blocks, cautions_of, facts_of, title_of
from sdlearn.results.rule import B_MATRIX, B_STAR, RuleResults
from sdlearn.results.saving import intervals_state
from sdlearn.results.unsupported import Settable


class InferentialResults(RuleResults, CoefficientResults):
    """A linear rule whose coefficients have a covariance."""

    B_star, B = B_STAR, B_MATRIX

    def __init__(
        self, intervals: Intervals, model: Model, record: FittedRule | None = None
    ) -> None:
        estimate, reported = intervals.estimate, intervals.reported
        RuleResults.__init__(self, record or FittedRule.with_intervals(intervals))
        terms = np.repeat(self._terms.terms, self._terms.width)[reported].tolist()
        functionals = self._terms.to_original[reported]
        CoefficientResults.__init__(self, model, estimate, functionals, terms, intervals.n_rows)
        self._intervals, self._reported = intervals, reported
        if self._terms.n_arms > 2:
            self.default_model_infos = table_packages.simplex_rows()

    @Settable
    def bse(self) -> Any:
        """The standard errors."""
        if self._terms.n_arms > 2:
            table_packages.warn_if_tabulated()
        return super().bse

    def _state(self) -> dict[str, Any]:
        return intervals_state(self._intervals)

    def _overall_facts(self, style: Style) -> list[Fact]:
        facts, gain = self._heterogeneity_fact(), self._intervals.review.precision
        if gain is not None and not style.journal:
            facts.append(("Precision", f"{gain:.2f} times that of the unweighted fit"))
        return self._average_facts(style) + facts

    def contrast(self, arm: Any, versus: Any = None) -> ContrastResults:
        """One arm against another, term by term, on the outcome's scale.

        Parameters
        ----------
        arm : label
            The arm whose effect is wanted.
        versus : label, optional
            By default the reference.

        Returns
        -------
        ContrastResults
            Fit for ``summary_col``, Stargazer and maketables.
        """
        return ContrastResults(ContrastRecord(self._intervals, self._pair(arm, versus)))

    def test_heterogeneity(self) -> tests.ContrastResults:
        """Test whether any term but the intercept changes the effect of any arm.

        With few terms it is Wald's test. With many, for which that rejects too often, it is a
        score test whose sandwich comes from the fit with one effect for all.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        functionals = self._terms.modifier_functionals(self._reported)
        if not len(functionals):
            raise InputError(
                "The rule has only an intercept, so there is no heterogeneity to test."
            )
        return self._test_all_zero(functionals)

    def _test_all_zero(self, functionals: Array) -> tests.ContrastResults:
        if self._intervals.under_null is not None:
            return self._intervals.under_null.joint_test(functionals)
        return self._joint_test(functionals, np.zeros(len(functionals)))

    def _heterogeneity_fact(self) -> list[Fact]:
        try:
            test = self.test_heterogeneity()
        except InputError:
            return [("Heterogeneity", "not tested")]
        kind = "" if self._intervals.under_null is None else "score test "
        facts: list[Fact] = [
            ("Heterogeneity", f"{header.joint_test(test)} ({kind}against one effect for all)")
        ]
        other = self._intervals.review.unweighted_test
        return facts if other is None else [*facts, ("Unweighted test", other)]

    def summary(
        self,
        alpha: float = 0.05,
        basis: BasisName = "arms",
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """What was fitted, and a table of each arm against the reference.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        basis : {"arms", "simplex"}
            "simplex" shows B* instead.
        xname : dict or list, optional
            Labels to print: one for each column, or a dict from columns or variables to labels.
        title : str, optional
            The heading.
        yname : str, optional
            The label to print for the outcome.
        digits : int, optional
            The decimals of estimates, errors and intervals. By default each row has as many as
            its standard error needs.
        style : {"full", "journal"}
            "journal" is one table of "Estimate (95% CI)" and p, without the fitting details.
            It keeps every note that casts doubt on the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex(caption, label)``, ``as_html`` and ``as_csv``.
        """
        intervals, chosen = self._intervals, Style.read(alpha, digits, style)
        outcome = self._outcome_label(yname)
        if wording.shows_simplex(basis, len(self.arms), chosen):
            tables, note = [self._simplex_table(chosen, xname)], wording.SIMPLEX_NOTE
        else:
            pairs = [(k, 0) for k in arms_in_order(self.arms)[1:]]
            tables = blocks(intervals, pairs, chosen, xname, outcome)
            note = self._analysis.outcome.coefficient_note(outcome)
        facts = facts_of(intervals, chosen, yname) + self._overall_facts(chosen)
        notes = [note, *self._average_notes(), *cautions_of(intervals, chosen)]
        return chosen.report(title, title_of(intervals), facts, tables, notes)

    def _simplex_table(self, style: Style, xname: Any) -> Table:
        names, axes = self._terms.names, self._terms.axis_names
        labels = [f"{one}:{u}" for one in relabelled(names, names, xname) for u in axes]
        shown = compress(labels, self._reported)
        return block(self._intervals, wording.SIMPLEX_TITLE, shown, self._functionals, style)

    def summary_frame(
        self, pairwise: bool = False, adjust: PValueAdjustment | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The summary's tables as one tidy frame.

        Parameters
        ----------
        pairwise : bool, default False
            Whether to give every pair of arms, and not just each against the reference.
        adjust : {"holm", "bonferroni", "sidak", "fdr_bh", "fdr_by"}, optional
            Adds ``pvalue_adj``, adjusted over all rows of the frame. Intervals stay pointwise.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``arm``, ``versus``, ``term``, ``coef``, ``std_err``, ``statistic``, ``pvalue``,
            ``ci_lower`` and ``ci_upper``.
        """
        from statsmodels.stats.multitest import multipletests

        check_flag("pairwise", pairwise)
        frames = [
            self._intervals.frame(first, second, alpha)
            for second, first in combinations(range(len(self.arms)), 2)
            if pairwise or second == 0
        ]
        frame = pd.concat(frames, ignore_index=True)
        if adjust is not None:
            check_option("adjust", adjust, PValueAdjustment)
            frame["pvalue_adj"] = multipletests(frame["pvalue"], method=adjust)[1]
        return frame

    def get_prediction(self, data: Any = None, *, exog: Any = None) -> PredictionResults:
        """`predict` with standard errors and intervals.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        PredictionResults
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        functionals = {
            arm: partial(self._terms.effect_functionals, rows.exog, k, 0)
            for k, arm in enumerate(self.arms)
            if k
        }
        return PredictionResults(self._estimate, rows, functionals)

    def plot_coefficients(
        self,
        arm: Any = None,
        versus: Any = None,
        *,
        standardize: bool = True,
        alpha: float = 0.05,
        ax: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw a forest plot of the arms against the reference.

        Parameters
        ----------
        arm, versus : label, optional
            One contrast only; by default every arm against the reference.
        standardize : bool, default True
            Whether to show terms with more than two values per standard deviation, and the
            intercept at the mean of the terms, so that all fit one axis.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw.
        xname, yname : optional
            Labels for the terms and the outcome, as in `summary`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        pairs, labels = self._pairs(arm, versus), (xname, yname)
        figure = effect_plots.coefficients(self._intervals, pairs, standardize, alpha, labels, ax)
        return with_footnote(figure, ax, self._analysis.caption.footnote.shown_if(notes))

    def plot_effect(
        self,
        covariate: str,
        arm: Any = None,
        versus: Any = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Plot the effect along one covariate, averaged over the others, with a pointwise band.

        The axis stops short of a few values that lie far from all the others, and counts them.

        Parameters
        ----------
        covariate : str
            A column that the rule uses.
        arm, versus : label, optional
            One contrast only; by default every arm against the reference.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw.
        xname, yname : optional
            Labels for the terms and the outcome, as in `summary`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        pairs, labels = self._pairs(arm, versus), (xname, yname)
        figure = effect_plots.effect(
            self._analysis, self._estimate, pairs, covariate, alpha, labels, ax
        )
        return with_footnote(figure, ax, self._analysis.caption.footnote.shown_if(notes))
