"""One arm against another, as results of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sdlearn.analysis.benefit import benefit_of
from sdlearn.analysis.intervals import Intervals
from sdlearn.facts import Topic
from sdlearn.report import wording
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.bands import PredictionResults, given_rows
from sdlearn.results.benefit import BenefitResults
from sdlearn.results.coefficients import CoefficientResults, model_with_names
from sdlearn.results.interval_tables import blocks, cautions_of, facts_of, title_of
from sdlearn.results.saving import intervals_from, intervals_state


@dataclass(frozen=True, eq=False)
class ContrastRecord:
    """A fit's intervals, and the positions of the two arms that are compared."""

    intervals: Intervals
    pair: tuple[int, int]


class ContrastResults(CoefficientResults):
    """One arm against another, indexed by term; see `SDLearningResults.contrast`.

    It has ``params``, ``bse``, ``pvalues``, ``conf_int``, ``cov_params`` and the tests.

    Attributes
    ----------
    arm, versus : label
        The arms compared.
    """

    _kind = "contrast"

    def __init__(self, record: ContrastRecord) -> None:
        self._record, intervals, (first, second) = record, record.intervals, record.pair
        self._intervals, self._positions = intervals, (first, second)
        self._analysis, terms = intervals.analysis, intervals.analysis.terms
        self.arm, self.versus = terms.arms[first], terms.arms[second]
        columns, functionals = terms.contrast_functionals(first, second, intervals.reported)
        # The table packages head each column with the outcome's name.
        heading = (
            f"{self._analysis.layout.outcome_name}: {intervals.analysis.pair_name(first, second)}"
        )
        model = model_with_names(self._analysis.layout, [terms.names[k] for k in columns])
        model.data.ynames = heading
        term_of_row = [terms.terms[k] for k in columns]
        super().__init__(model, intervals.estimate, functionals, term_of_row, intervals.n_rows)

    def _state(self) -> dict[str, Any]:
        return intervals_state(self._intervals) | {"pair": self._positions}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(ContrastRecord(intervals_from(state), state["pair"]))

    def __repr__(self) -> str:
        name = self._intervals.analysis.pair_name(*self._positions)
        return f"<ContrastResults: {name}; see summary()>"

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Each patient's effect of this arm against the other.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `SDLearningResults.predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        functionals = self._analysis.terms.effect_functionals(rows.exog, *self._positions)
        effects = rows.spread((functionals @ self._estimate.coefficients)[:, None])
        return pd.Series(effects[:, 0], rows.index, name=self.arm)

    def get_prediction(self, data: Any = None, *, exog: Any = None) -> PredictionResults:
        """`predict` with standard errors and intervals.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `SDLearningResults.predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        PredictionResults
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        functionals = partial(self._analysis.terms.effect_functionals, rows.exog, *self._positions)
        return PredictionResults(self._estimate, rows, {self.arm: functionals})

    def who_benefits(
        self, data: Any = None, *, threshold: float = 0, alpha: float = 0.05
    ) -> BenefitResults:
        """Sort patients into benefit, harm and unclear, for this arm against the other.

        Parameters
        ----------
        data, threshold, alpha
            As in `SDLearningResults.who_benefits`.

        Returns
        -------
        BenefitResults
        """
        gain = self._analysis.as_gain(threshold)
        return BenefitResults(*benefit_of(self._intervals, self._positions, data, gain, alpha))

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
        return self._intervals.frame(*self._positions, alpha)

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
        """What was fitted, and this contrast's table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        xname, title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        intervals, chosen = self._intervals, Style.read(alpha, digits, style)
        outcome = wording.outcome_label(self._analysis.layout.outcome_name, yname)
        facts = [fact for fact in facts_of(intervals, chosen, yname) if fact[0] != Topic.REFERENCE]
        tables = blocks(intervals, [self._positions], chosen, xname, outcome)
        notes = [self._analysis.outcome.coefficient_note(outcome), *cautions_of(intervals, chosen)]
        return chosen.report(title, title_of(intervals), facts, tables, notes)
