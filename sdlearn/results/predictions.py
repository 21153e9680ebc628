"""What every fitted rule offers: predictions and recommendations."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.data.arms import arm_position, label_series
from sdlearn.data.new_data import NewRows
from sdlearn.data.reading import Data
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import best_arms
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array
from sdlearn.report import wording
from sdlearn.results.analysis import Analysis
from sdlearn.results.saving import SaveableResults


def given_rows(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise InputTypeError("data and exog are two names for the new rows. Pass only one.")
    return exog if data is None else data


def rows_frame(rows: NewRows, values: Array, columns: list[Any]) -> pd.Series | pd.DataFrame:
    """A row for each row given, as a Series if there is one column."""
    table = pd.DataFrame(rows.spread(values), rows.index, columns)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


class Predictions(SaveableResults):
    """`coefficients` are in the standard units of the analysis's terms."""

    def __init__(self, analysis: Analysis, coefficients: Array) -> None:
        self._analysis, self._terms, self._coefficients = analysis, analysis.terms, coefficients

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _data(self) -> Data:
        return self._analysis.data

    def _state(self) -> dict[str, Any]:
        return self._analysis.state()

    def __repr__(self) -> str:
        outcome = self._analysis.layout.outcome_name
        return f"<{type(self).__name__}: {self.method} of {outcome}; see summary()>"

    @property
    def arms(self) -> list[Any]:
        """The arms' labels, with the reference first."""
        return list(self._terms.arms)

    @property
    def method(self) -> str:
        """The paper's name for what was fitted."""
        return self._analysis.overview.method

    def _pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        arms = self.arms
        second = 0 if versus is None else arm_position(versus, arms, "versus")
        if arm is None and len(arms) > 2:
            raise InputError(f"With {len(arms)} arms, say which one: arm= one of {arms[1:]}.")
        first = 1 - second if arm is None else arm_position(arm, arms, "arm")
        if first == second:
            raise InputError(f"Arm {arm!r} cannot be compared with itself. Set versus to another.")
        return first, second

    def _pairs(self, arm: Any, versus: Any) -> list[tuple[int, int]]:
        """With no `arm`, every other arm against `versus`."""
        if arm is not None:
            return [self._pair(arm, versus)]
        base = 0 if versus is None else arm_position(versus, self.arms, "versus")
        return [(k, base) for k in range(len(self.arms)) if k != base]

    def _outcome_label(self, yname: str | None) -> str:
        return wording.outcome_label(self._analysis.layout.outcome_name, yname)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """Each patient's effect against the reference arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows. Columns are matched by name.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            One row per row of `data`, missing where a covariate is. A Series for two arms,
            else a column for each arm but the reference.
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        return rows_frame(rows, self._terms.effects(self._coefficients, rows.exog), self.arms[1:])

    def decision_function(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The paper's f(x) = Bᵀx.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            For two arms, the effect. For more, a column per axis of the simplex.
        """
        rows, terms = self._analysis.covariates(given_rows(data, exog)), self._terms
        return rows_frame(rows, terms.decision(self._coefficients, rows.exog), terms.axis_names)

    def recommend(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Each patient's best arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series
            The arms' labels, missing where a covariate is.
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        best = best_arms(
            self._terms.arm_effects(self._coefficients, rows.exog), self._analysis.maximize
        )
        name = self._analysis.layout.treatment_name
        return label_series(self.arms, best, rows.kept, rows.index, name)
