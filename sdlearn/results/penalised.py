"""The results of a penalised fit, and of inference after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast as tests

from sdlearn.analysis import effect_plots
from sdlearn.analysis.effects import FittedRule
from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.estimation.penalty import PenalisedSolution, Penalty
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.options import Array, BasisName, SelectionMethod
from sdlearn.outcomes.measures import DIFFERENCE
from sdlearn.report import plots, wording
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report, Table
from sdlearn.results.coefficients import model_with_names
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.rule import B_MATRIX, B_STAR
from sdlearn.results.saving import analysis_from, intervals_from
from sdlearn.results.trial import TrialResults
from sdlearn.results.unsupported import unsupported

_ROWS_PER_CONSTRAINT_FOR_WALD = 10
_SHRUNK = (
    "These coefficients are shrunk, and were chosen on the same data, so they have no p-values."
)
_NO_INFERENCE = f"{_SHRUNK} Use post_selection() for intervals."


class RegularizedResults(TrialResults):
    """What `SDLearning.fit_regularized` returns: a rule, without p-values.

    Attributes
    ----------
    params : Series or ndarray
        B*, in the units of the data; an array if the model was built from unlabelled arrays.
    alpha : float
        The penalty used in the last regression.
    nobs : float
        The rows used.
    """

    _kind = "penalised"
    B_star, B = B_STAR, B_MATRIX

    bse = unsupported("bse", _NO_INFERENCE)
    pvalues = unsupported("pvalues", _NO_INFERENCE)
    conf_int = unsupported("conf_int", _NO_INFERENCE)
    contrast = unsupported("contrast", _NO_INFERENCE)
    get_prediction = unsupported("get_prediction", _NO_INFERENCE)
    summary_frame = unsupported("summary_frame", _NO_INFERENCE)
    plot_coefficients = unsupported("plot_coefficients", _NO_INFERENCE)
    plot_effect = unsupported("plot_effect", _NO_INFERENCE)
    tvalues = unsupported("tvalues", _NO_INFERENCE)
    cov_params = unsupported("cov_params", _NO_INFERENCE)
    t_test = unsupported("t_test", _NO_INFERENCE)
    wald_test = unsupported("wald_test", _NO_INFERENCE)
    f_test = unsupported("f_test", _NO_INFERENCE)
    summary2 = unsupported("summary2", "Use summary(), or params for the numbers.")

    def __init__(self, analysis: Analysis, penalty: Penalty, solution: PenalisedSolution) -> None:
        super().__init__(FittedRule.of(analysis, solution.coefficients))
        self._penalty, self._solution = penalty, solution
        self._kept = solution.selected(penalty, self._terms.width).any(axis=1)
        self.alpha, self.nobs = solution.alpha, float(analysis.overview.n_rows)
        self.params = (
            self.B_star if analysis.layout.labelled_output else self.B_star.to_numpy(copy=True)
        )

    @property
    def model(self) -> Any:
        """The model."""
        return self._analysis.model

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"penalty": self._penalty, "solution": self._solution}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(analysis_from(state), state["penalty"], state["solution"])

    @property
    def selected(self) -> list[str]:
        """The columns that stay in the rule, the unpenalised ones too, but not the intercept."""
        terms = self._terms
        return [terms.names[k] for k in np.flatnonzero(self._kept) if k != terms.scaling.constant]

    @property
    def path(self) -> pd.DataFrame:
        """B* (columns) at each penalty (rows) of the last regression."""
        values = self._terms.in_data_units(self._solution.path)
        index = pd.Index(self._solution.alphas, name="alpha")
        return pd.DataFrame(values, index, self._terms.coefficient_names)

    @property
    def cv_curve(self) -> pd.DataFrame | None:
        """The held-out ``error`` and its ``std_err`` at each penalty; None if alpha was given."""
        if self._solution.cv_error is None:
            return None
        curve = {"error": self._solution.cv_error, "std_err": self._solution.cv_se}
        return pd.DataFrame(curve, pd.Index(self._solution.alphas, name="alpha"))

    def summary(
        self,
        basis: BasisName = "arms",
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """What was fitted, and the coefficients that are not zero.

        Parameters
        ----------
        basis : {"arms", "simplex"}
            Each arm against the reference, or B.
        xname, title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        analysis, terms, chosen = self._analysis, self._terms, Style.read(0.05, digits, style)
        outcome, scale = self._outcome_label(yname), analysis.outcome.measure
        if wording.shows_simplex(basis, terms.n_arms, chosen):
            values, heads = self.B.to_numpy(), terms.axis_names
            heading, note = wording.SIMPLEX_TITLE, wording.SIMPLEX_NOTE
        else:
            values = terms.contrasts(self._coefficients)
            heads = [self._analysis.pair_name(k, 0) for k in range(1, terms.n_arms)]
            heading = analysis.outcome.effect_label(outcome) if chosen.journal else "Coefficients"
            note = analysis.outcome.coefficient_note(outcome)
        if scale != DIFFERENCE and not chosen.journal:
            heading += f" ({scale.name})"
        labels = relabelled(terms.names, terms.names, xname)
        rows = [
            [labels[k], *chosen.coefficients(values[k], scale)] for k in np.flatnonzero(self._kept)
        ]
        facts = analysis.caption.header(yname)
        facts += self._overall_facts(chosen)
        notes = [note, _SHRUNK if chosen.journal else _NO_INFERENCE]
        notes += [*self._average_notes(), *analysis.notes(chosen)]
        tables = [Table(heading, ["", *heads], rows)]
        return chosen.report(title, "Penalised Direct Learning Results", facts, tables, notes)

    def _overall_facts(self, style: Style) -> list[Fact]:
        candidates = len(self._terms.names) - (self._terms.scaling.constant is not None)
        count = f"{len(self.selected)} of {candidates} columns"
        if not self.selected:
            count += ": the rule gives everyone the same arm"
        return [("Selected", count), *self._average_facts(style)]

    def post_selection(self, method: SelectionMethod = "debiased") -> PostSelectionResults:
        """Intervals and tests that allow for the selection.

        Parameters
        ----------
        method : {"debiased", "selective", "split"}
            "debiased" covers every coefficient, also when p > n. "selective" covers the selected
            ones given that they were selected, and needs an elementwise penalty. "split" selects
            again on half of the rows, and estimates on the other half.

        Returns
        -------
        PostSelectionResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> formula = "pd_reduction ~ pd_baseline + age + bleeding"
        >>> lasso = sdlearn.SDLearning.from_formula(formula, trial, "arm").fit_regularized()
        >>> bool(lasso.post_selection("debiased").pvalues["pd_baseline"] < 0.01)
        True
        """
        return PostSelectionResults(Intervals.after_selection(self._analysis, method))

    def plot_path(
        self, ax: Any = None, *, xname: Mapping[str, str] | Sequence[str] | None = None
    ) -> Any:
        """Plot the coefficients against the penalty, naming the seven largest.

        With more than two arms there is a line for each arm against the reference.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        xname : dict or list, optional
            Labels for the terms, as in `summary`.

        Returns
        -------
        matplotlib Figure
        """
        return effect_plots.penalty_path(self._analysis, self._solution, xname, ax)

    def plot_cv(self, ax: Any = None) -> Any:
        """Plot the cross-validated error against the penalty.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        if self.cv_curve is None:
            raise InputError("alpha was given, so there is no curve. Fit with alpha='cv'.")
        return plots.cv_curve(self.cv_curve, self.alpha, ax)


class PostSelectionResults(InferentialResults, TrialResults):
    """What `RegularizedResults.post_selection` returns.

    Its tables, contrasts and predictions are those of `SDLearningResults`, for the coefficients
    that the method estimates. Selective results have no ``t_test`` or ``wald_test``.

    Attributes
    ----------
    params : Series
        Every coefficient if debiased, else the selected ones.
    selection_method : {"debiased", "selective", "split"}
        The method.
    nobs : float
        The rows from which the coefficients were estimated.
    """

    _kind = "post_selection"

    def __init__(self, intervals: Intervals) -> None:
        analysis = intervals.analysis
        names = np.array(analysis.terms.coefficient_names)[intervals.reported].tolist()
        super().__init__(intervals, model_with_names(analysis.layout, names))
        self.selection_method = str(intervals.selection_method)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(intervals_from(state))

    def _test_all_zero(self, functionals: Array) -> tests.ContrastResults:
        """With many coefficients a Wald test rejects too often; Bonferroni's does not."""
        if len(functionals) * _ROWS_PER_CONSTRAINT_FOR_WALD <= self.nobs:
            return super()._test_all_zero(functionals)
        self._check_normal()
        return self._estimate.largest_z_test(functionals)
