"""One arm against another, as results of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from sdlearn.data.new_data import read_covariates
from sdlearn.report import wording
from sdlearn.report.tables import Report, Table
from sdlearn.results.coefficients import CoefficientResults, ResultsWrapper, model_with_names
from sdlearn.results.parts import PredictionResults
from sdlearn.results.saving import SaveableResults, from_state, state_of

if TYPE_CHECKING:
    from sdlearn.results.inferential import InferentialResults


class ContrastResults(SaveableResults, CoefficientResults):
    """One arm against another, indexed by term; see `SDLearningResults.contrast`.

    It has ``params``, ``bse``, ``pvalues``, ``conf_int``, ``cov_params`` and the tests.

    Attributes
    ----------
    arm, versus : label
        The arms compared.
    """

    _kind = "contrast"

    def __init__(self, parent: InferentialResults, first: int, second: int) -> None:
        sample = parent._fit.sample
        columns, functionals = parent._rows_of_contrast(first, second)
        model = model_with_names(parent._data, [sample.names[column] for column in columns])
        terms = [sample.terms[column] for column in columns]
        super().__init__(model, parent._estimate, functionals, terms, int(parent.nobs))
        self._parent, self._positions = parent, (first, second)
        self.arm, self.versus = parent.arms[first], parent.arms[second]

    def _state(self) -> dict[str, Any]:
        return {"parent": state_of(self._parent), "arms": self._positions}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return ResultsWrapper(cls(from_state(state["parent"])._results, *state["arms"]))

    def __repr__(self) -> str:
        return f"<ContrastResults: {self.arm} vs {self.versus}; see summary()>"

    def predict(self, data: Any = None) -> pd.Series:
        """Each patient's effect of this arm against the other.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `SDLearningResults.predict`.

        Returns
        -------
        Series
        """
        rows = read_covariates(self._parent._data, data)
        functionals = self._parent._effect_functionals(rows.exog, *self._positions)
        effects = rows.spread((functionals @ self._estimate.coefficients)[:, None])
        return pd.Series(effects[:, 0], rows.index, name=self.arm)

    def get_prediction(self, data: Any = None) -> PredictionResults:
        """`predict` with standard errors and intervals.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `SDLearningResults.predict`.

        Returns
        -------
        PredictionResults
        """
        rows = read_covariates(self._parent._data, data)
        functionals = partial(self._parent._effect_functionals, rows.exog, *self._positions)
        return PredictionResults(self._estimate, rows, {self.arm: functionals})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """This contrast's table, with the columns of `SDLearningResults.summary_frame`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        return self._parent._contrast_frame(*self._positions, alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
    ) -> Report:
        """What was fitted, and this contrast's table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        xname, title
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        parent = self._parent
        facts = [fact for fact in parent._facts() if fact[0] != "Reference"]
        tables = [
            Table(title or parent._title, None, facts),
            parent._contrast_block(*self._positions, alpha, xname),
        ]
        return Report(tables, [wording.effect_note(parent._data), *parent._cautions()])
