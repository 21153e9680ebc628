"""The results of a kernel rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast as tests

from sdlearn.analysis import effect_plots, rule_map
from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.kernel import (
    OF_EFFECT_AND_ERROR,
    effect_and_error,
    kernel_record,
    kernel_residuals,
)
from sdlearn.estimation.kernel.basis import KernelTerms
from sdlearn.estimation.kernel.options import KernelOptions
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.report.footnote import with_footnote
from sdlearn.report.kernel import IMPORTANCE, KernelReview
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.bands import PredictionResults, given_rows
from sdlearn.results.saving import analysis_from
from sdlearn.results.trial import TrialResults
from sdlearn.results.unsupported import unsupported

_NO_COEFFICIENTS = (
    "A kernel rule has no coefficients to report. Use get_prediction(), importance or "
    "plot_effect(), or fit() for a linear rule."
)


class KernelResults(TrialResults):
    """What `SDLearning.fit_kernel` returns: a rule that need not be linear.

    Attributes
    ----------
    kernel : {"rbf", "matern", "linear"}
        The kernel.
    nobs : float
        The rows used.
    """

    _terms: KernelTerms
    _kind = "kernel"

    params = unsupported("params", _NO_COEFFICIENTS)
    conf_int = unsupported("conf_int", _NO_COEFFICIENTS)

    def __init__(
        self,
        analysis: Analysis,
        estimate: Estimate,
        review: KernelReview,
        options: KernelOptions,
    ) -> None:
        super().__init__(kernel_record(analysis, estimate, options))
        self._estimate, self._options, self._review = estimate, options, review
        self.kernel, self.nobs = options.kernel, float(analysis.overview.n_rows)

    def _state(self) -> dict[str, Any]:
        own = {"estimate": self._estimate, "options": self._options, "review": self._review}
        return super()._state() | own

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(analysis_from(state), state["estimate"], state["review"], state["options"])

    @property
    def _residuals(self) -> Array:
        return kernel_residuals(self._fit, self._terms, self._coefficients)

    @property
    def model(self) -> Any:
        """The model."""
        return self._analysis.model

    @property
    def importance(self) -> pd.DataFrame:
        """How much each term matters, in the formula's order.

        ``importance`` is the standard deviation of the predicted effect as the term varies with
        the others held, and ``share`` its part of the predictions' variance. ``length_scale`` is
        the joint kernel's, in standard deviations: infinite where that kernel ignores the term.
        """
        review = self._review
        columns = {
            "importance": review.importance,
            "share": review.importance_shares,
            "length_scale": review.length_scales,
        }
        return pd.DataFrame(columns, pd.Index(self._terms.basis.inputs.names, name="term"))

    def test_linearity(self) -> tests.ContrastResults:
        """The linear rule's `SDLearningResults.test_linearity`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        if isinstance(self._review.linearity, str):
            raise InputError(self._review.linearity)
        return self._review.linearity.as_statsmodels()

    def get_prediction(self, data: Any = None, *, exog: Any = None) -> PredictionResults:
        """`predict` with bands, which cover on average over patients and not at every point.

        Parameters
        ----------
        data, exog
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        functionals = {
            arm: partial(np.asarray, effect_and_error(self._terms, self._estimate, rows.exog, k))
            for k, arm in enumerate(self.arms)
            if k
        }
        return PredictionResults(OF_EFFECT_AND_ERROR, rows, functionals)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """What was fitted, how it compares with the linear rule, and how much each term matters.

        Parameters
        ----------
        alpha, title, yname, digits, style
            As in `SDLearningResults.summary`.
        xname : dict or list, optional
            Labels to print: one for each row of `importance`, or a dict from variables to labels.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen, analysis, review = Style.read(alpha, digits, style), self._analysis, self._review
        arms, names = self._analysis.arm_names, self._terms.basis.inputs.names
        known = (*names, *self._terms.names) if isinstance(xname, Mapping) else names
        facts = [
            *analysis.caption.header(yname),
            *([] if chosen.journal else review.facts),
            *self._average_facts(chosen),
            review.recommended(arms),
            review.against_linear(alpha),
        ]
        effect = analysis.outcome.effect_label(self._outcome_label(yname))
        tables = review.tables(relabelled(names, known, xname), arms, effect, chosen)
        notes = ([IMPORTANCE] if names else []) + review.reading_notes(chosen)
        notes += [*review.notes, *self._average_notes(), *analysis.notes(chosen)]
        return chosen.report(title, "Kernel Rule Results", facts, tables, notes)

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
        """Plot the effect along one covariate, averaged over the patients' others, with a band.

        Parameters
        ----------
        covariate, arm, versus, alpha, ax, xname, yname
            As in `SDLearningResults.plot_effect`.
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

    def plot_recommendation(
        self,
        x: str,
        y: str,
        *,
        ax: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        notes: bool = True,
    ) -> Any:
        """Map the recommended arm over two covariates.

        The shading is the best arm on average over the patients' other covariates. A point is a
        patient, marked with the arm that the whole rule recommends.

        Parameters
        ----------
        x, y : str
            Columns that the rule uses, continuous or not.
        ax, xname
            As in `plot_effect`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        figure = rule_map.recommendation(self._analysis, self._coefficients, [x, y], xname, ax)
        return with_footnote(figure, ax, self._analysis.caption.footnote.shown_if(notes))
