"""The results of a penalised fit, and of inference after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast as tests

from sdlearn.data.sample import Sample
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.penalty import Penalty
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.exceptions import InputError
from sdlearn.inference import selection
from sdlearn.options import (
    Array,
    Basis,
    PenaltyRule,
    SelectionMethod,
    check_flag,
    check_fraction,
    check_option,
    is_number,
    listing,
    suggestion,
)
from sdlearn.report import plots, wording
from sdlearn.report.tables import Report, Table, number
from sdlearn.results.coefficients import ResultsWrapper, model_with_names
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.rule import Rule, axis_names, coefficient_names, restored_fit
from sdlearn.results.withheld import withheld

_ROWS_PER_CONSTRAINT_FOR_WALD = 10
_NO_INFERENCE = (
    "These coefficients are shrunk, and were chosen on the same data, so they have no p-values. "
    "Use post_selection() for intervals."
)


def read_penalty(
    sample: Sample, alpha: Any, l1_weight: Any, group: Any, unpenalized: Sequence[str] | str
) -> Penalty:
    if isinstance(alpha, str):
        check_option("alpha", alpha, PenaltyRule)
    elif not is_number(alpha) or not 0 <= alpha < np.inf:
        raise InputError(f"alpha must be 'cv', '1se' or one number of at least 0, not {alpha!r}.")
    check_fraction("L1_wt", l1_weight, closed=True)
    if group is not None:
        check_flag("group", group)
    free = set() if sample.scaling.constant is None else {sample.scaling.constant}
    for name in [unpenalized] if isinstance(unpenalized, str) else unpenalized or ():
        columns = [
            k for k, pair in enumerate(zip(sample.names, sample.terms, strict=True)) if name in pair
        ]
        if not columns:
            raise InputError(
                f"unpenalized names {name!r}, which is not a term of the rule. The terms are "
                f"{listing(dict.fromkeys(sample.terms))}.{suggestion(name, sample.terms)}"
            )
        free.update(columns)
    if len(free) >= sample.arm_sizes.min():
        raise InputError(
            f"An arm is too small: {sample.arm_sizes.min()} row(s) for {len(free)} unpenalised "
            "coefficient(s) per arm."
        )
    grouped = sample.n_arms > 2 and (group is None or bool(group))
    alpha = alpha if isinstance(alpha, str) else float(alpha)
    return Penalty(alpha, float(l1_weight), grouped, tuple(sorted(free)))


class RegularizedResults(Rule):
    """What `SDLearning.fit_regularized` returns: a rule, without p-values.

    Attributes
    ----------
    params : Series or ndarray
        B*, in the units of the data; an array if the model was built from unlabelled arrays.
    alpha : float
        The penalty used in the last regression.
    nobs : float
        The rows used.
    model : SDLearning
        The model.
    """

    _kind = "penalised"

    bse = withheld("bse", _NO_INFERENCE)
    pvalues = withheld("pvalues", _NO_INFERENCE)
    conf_int = withheld("conf_int", _NO_INFERENCE)
    contrast = withheld("contrast", _NO_INFERENCE)
    get_prediction = withheld("get_prediction", _NO_INFERENCE)
    summary_frame = withheld("summary_frame", _NO_INFERENCE)
    plot_coefficients = withheld("plot_coefficients", _NO_INFERENCE)
    plot_effect = withheld("plot_effect", _NO_INFERENCE)

    def __init__(self, model: Any, fit: Fit) -> None:
        assert fit.solution is not None and fit.penalty is not None
        super().__init__(model, fit, fit.coefficients)
        self._solution, self._penalty = fit.solution, fit.penalty
        self.model, self.alpha, self.nobs = model, fit.solution.alpha, float(fit.sample.n)
        self.params = model.data.wrap_output(self.B_star.to_numpy(copy=True), "columns")

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(*restored_fit(state))

    def _kept(self) -> Array:
        return selection.selected_columns(self._fit)

    @property
    def selected(self) -> list[str]:
        """The columns that stay in the rule, the unpenalised ones too, but not the intercept."""
        sample = self._fit.sample
        return [
            sample.names[k] for k in np.flatnonzero(self._kept()) if k != sample.scaling.constant
        ]

    @property
    def path(self) -> pd.DataFrame:
        """B* (columns) at each penalty (rows) of the last regression."""
        values = self._solution.path @ self._fit.to_original.T
        index = pd.Index(self._solution.alphas, name="alpha")
        return pd.DataFrame(values, index, coefficient_names(self._fit.sample))

    @property
    def cv_curve(self) -> pd.DataFrame | None:
        """The held-out ``error`` and its ``std_err`` at each penalty; None if alpha was given."""
        if self._solution.cv_error is None:
            return None
        curve = {"error": self._solution.cv_error, "std_err": self._solution.cv_se}
        return pd.DataFrame(curve, pd.Index(self._solution.alphas, name="alpha"))

    def summary(self, basis: Basis = "arms") -> Report:
        """What was fitted, and the coefficients that are not zero.

        Parameters
        ----------
        basis : {"arms", "simplex"}
            Each arm against the reference, or B.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        check_option("basis", basis, Basis)
        sample, values = self._fit.sample, self.B
        header, notes = axis_names(sample.n_arms), [wording.SIMPLEX_NOTE]
        if basis == "arms" or sample.n_arms == 2:
            others = range(1, sample.n_arms)
            values = values @ np.array([contrast_vector(sample.n_arms, k, 0) for k in others]).T
            header, notes = (
                [self._pair_name(k, 0) for k in others],
                [wording.effect_note(self._data)],
            )
        count = f"{len(self.selected)} of {sample.n_modifiers} columns"
        if not self.selected:
            count += ": the rule gives everyone the same arm"
        facts = [*wording.fit_facts(self._data, self._fit), ("Selected", count)]
        rows = [[name, *map(number, row)] for name, *row in values[self._kept()].itertuples()]
        tables = [
            Table("Penalised Direct Learning Results", None, facts),
            Table("Coefficients", ["", *header], rows),
        ]
        return Report(tables, [*notes, _NO_INFERENCE, *(text for text, _ in self._concerns)])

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
        check_option("method", method, SelectionMethod)
        after = selection.METHODS[method](self._fit)
        return ResultsWrapper(PostSelectionResults(self._owner, self._fit, after))

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the coefficients against the penalty, naming the seven largest.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        sample, solution = self._fit.sample, self._solution
        shown = np.repeat(np.arange(len(sample.names)) != sample.scaling.constant, self._fit.width)
        path = pd.DataFrame(solution.path, solution.alphas, coefficient_names(sample)).loc[:, shown]
        chosen = path.iloc[int(abs(solution.alphas - self.alpha).argmin())].abs()
        # Where few are selected, the rest of the path says which came nearest.
        sizes = pd.DataFrame({"chosen": chosen, "overall": path.abs().sum()})
        largest = list(sizes[sizes.overall > 0].nlargest(7, ["chosen", "overall"]).index)
        return plots.penalty_path(path[path.index > 0], self.alpha, largest, ax)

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


class PostSelectionResults(InferentialResults):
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
    _title = "Post-Selection Results"

    def __init__(self, owner: Any, fit: Fit, after: selection.AfterSelection) -> None:
        names = np.array(coefficient_names(fit.sample))[after.reported].tolist()
        model = model_with_names(owner._data, names)
        super().__init__(owner, fit, model, after.estimate, after.reported, len(after.rows))
        self._after, self.selection_method = after, after.method

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"after": self._after}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return ResultsWrapper(cls(*restored_fit(state), state["after"]))

    def _coefficients_of(self, refit: Fit) -> Array:
        return selection.METHODS[self.selection_method](refit).estimate.coefficients

    def _facts(self) -> list[wording.Fact]:
        method = self.selection_method
        if method == "split":
            method += f" (estimated on {len(self._after.rows)} rows)"
        return [*super()._facts(), ("Inference", method)]

    def _cautions(self) -> list[str]:
        return [wording.VALIDITY[self.selection_method], *super()._cautions()]

    def _test_all_zero(self, functionals: Array) -> tests.ContrastResults:
        """With many coefficients a Wald test rejects too often; Bonferroni's does not."""
        if len(functionals) * _ROWS_PER_CONSTRAINT_FOR_WALD <= self.nobs:
            return super()._test_all_zero(functionals)
        self._check_normal()
        table = self._estimate.table(functionals)
        test = tests.ContrastResults(
            statistic=np.array([table.statistic.abs().max()]), distribution="norm"
        )
        test.statistic = float(test.statistic[0])
        test.pvalue = min(1.0, len(table) * float(table.pvalue.min()))
        return test
