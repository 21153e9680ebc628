"""A meta-analysis of several trials' rules, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast as tests

from sdlearn.analysis import meta_checks
from sdlearn.analysis.meta import Programme
from sdlearn.data.columns.arms import label_series
from sdlearn.data.samples.new_data import Patients
from sdlearn.exceptions import InputError, StorageError
from sdlearn.facts import Fact
from sdlearn.options import EffectScale, check_fraction
from sdlearn.report import header, meta
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style
from sdlearn.results.bands import PredictionResults, given_rows
from sdlearn.results.meta_tables import MetaTableResults, by_pair, chosen_row
from sdlearn.results.rule import rows_frame
from sdlearn.results.saving import from_state, record_of, state_of
from sdlearn.results.tables import Parts, TableResults
from sdlearn.storage.formulas import rule_fault


class _NewTrialPredictions(PredictionResults):
    def __init__(self, programme: Programme, rows: Patients) -> None:
        self._programme, self._rows = programme, rows
        table = self.summary_frame()
        table = table.swaplevel(axis=1) if len(programme.arms) > 2 else table
        self.predicted_mean, self.se_mean = table["mean"], table["mean_se"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        programme, rows = self._programme, self._rows
        mean = programme.effects(rows.exog)
        error, half, reach = programme.bands(rows.exog, alpha).transpose(2, 0, 1)
        values = np.stack([mean, error, mean - half, mean + half, mean - reach, mean + reach], 2)
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "pi_lower", "pi_upper"]
        columns = pd.MultiIndex.from_product([list(programme.arms[1:]), names])
        table = pd.DataFrame(
            rows.spread(values.reshape(len(mean), len(columns))), rows.index, columns
        )
        return table if len(programme.arms) > 2 else table.set_axis(names, axis=1)


class MetaAnalysisResults(TableResults):
    """What `sdlearn.meta_analysis` returns.

    The intercept is the pooled effect at each trial's own means, and the other coefficients are
    pooled slopes within trials. With more than two arms they are each arm's against the reference,
    named ``age:high dose``.

    Attributes
    ----------
    arms : list
        The reference first.
    failed : dict
        The reason of each trial that `SDLearning.fit_by` could not fit.
    nobs : float
        The rows of all trials that were pooled.
    """

    _kind, _title = "meta_analysis", "Meta-Analysis"

    def __init__(
        self, programme: Programme, coding: meta_checks.Coding | None, fits: Sequence[Any]
    ) -> None:
        """`fits` are there only if every one has its rows."""
        super().__init__(programme, programme.caption)
        self._programme, self._coding, self._fits = programme, coding, list(fits)
        self.arms, self.failed = list(programme.arms), dict(programme.failed)
        self.nobs = float(sum(one.n for one in programme.trials))

    def _state(self) -> dict[str, Any]:
        fits = [state_of(one) for one in self._fits]
        return {"programme": self._programme, "coding": self._coding, "fits": fits}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(state["programme"], state["coding"], list(map(from_state, state["fits"])))

    def _column(self, name: Any, alpha: float = 0.05) -> Any:
        frame = self.summary_frame(alpha)
        labels = frame.term if len(self.arms) == 2 else frame.term + ":" + frame.arm.map(str)
        return frame.set_axis(labels.tolist())[name]

    @property
    def params(self) -> pd.Series:
        """The pooled coefficients."""
        return self._column("coef").rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._column("std_err").rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self._column("pvalue").rename(None)

    @property
    def centre(self) -> pd.Series:
        """The terms' pooled means, at which `predict` gives the intercept."""
        return pd.Series(self._programme.centre[1:], self._programme.names[1:], float, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1.
        """
        return self._column(["ci_lower", "ci_upper"], alpha).set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled coefficients, and how the trials differ in each.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns of `SDLearningResults.summary_frame`; ``df``; ``n_trials`` that estimate
            the term; ``tau``; ``i2``, from 0 to 1; and the prediction interval for a new trial,
            ``pi_lower`` and ``pi_upper``.
        """
        return self._programme.slopes.frame(alpha)

    def by_trial(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each trial's own coefficients, with their ``weight`` in the pooled ones.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        return self._programme.slopes.by_trial(alpha)

    def test_heterogeneity(self) -> tests.ContrastResults:
        """Test whether any term changes the effect of any arm, within trials.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        return self._programme.heterogeneity().as_statsmodels()

    def average_effect(
        self, scale: EffectScale = "difference", *, versus: Any = None
    ) -> MetaTableResults:
        """Pool the trials' doubly robust average effects.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            Ratios are pooled as logs.
        versus : label, optional
            By default the reference.

        Returns
        -------
        MetaTableResults
        """
        return MetaTableResults(self._programme.average(scale, versus), self._caption)

    def across_trials(self) -> MetaTableResults:
        """Regress the trials' average effects on their means of each term in turn.

        That says which trials found more benefit, and not which patients have it.

        Returns
        -------
        MetaTableResults
        """
        if not self._programme.between.rows:
            raise InputError("across_trials needs three trials, and a term whose mean differs.")
        return MetaTableResults(self._programme.between, self._caption)

    def validate(self) -> MetaTableResults:
        """Let each trial in turn judge the rule that is pooled from the others.

        Returns
        -------
        MetaTableResults
            The rule's gain over the best single arm, and its calibration slope.
        """
        if not self._fits:
            raise StorageError(
                "validate needs every trial's rows, which are not read from a path, or kept with "
                "remove_data=True. Give meta_analysis the fits themselves."
            )
        analyses = [record_of(one).analysis for one in self._fits]
        return MetaTableResults(
            meta_checks.leave_each_out(self._programme, analyses), self._caption
        )

    def _patients(self, data: Any, exog: Any) -> Patients:
        if self._coding and (fault := rule_fault(self._coding[0], None)):
            raise StorageError(fault)
        return meta_checks.new_patients(self._programme, self._coding, given_rows(data, exog))

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """Each patient's effect in a new trial: the intercept, plus the slopes from `centre`.

        Parameters
        ----------
        data : DataFrame
            The patients. If all fits were given as paths, no formula is run: a term such as
            ``np.log(age)`` then needs a column of that name.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            As `SDLearningResults.predict`.
        """
        rows = self._patients(data, exog)
        return rows_frame(rows, self._programme.effects(rows.exog), self.arms[1:])

    def get_prediction(self, data: Any = None, *, exog: Any = None) -> PredictionResults:
        """`predict` with intervals for the mean over trials, and for the effect in a new one.

        Parameters
        ----------
        data, exog
            As in `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame`` also has ``pi_lower`` and ``pi_upper``.
        """
        return _NewTrialPredictions(self._programme, self._patients(data, exog))

    def recommend(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Each patient's best arm in a new trial.

        Parameters
        ----------
        data, exog
            As in `predict`.

        Returns
        -------
        Series
        """
        rows, name = self._patients(data, exog), self._caption.treatment
        best = self._programme.best_arms(rows.exog)
        return label_series(self._programme.arms, best, rows.kept, rows.index, name)

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        programme, caption, tables = self._programme, self._caption, []
        table, between = programme.slopes, dict(by_pair(programme.between, caption))
        for pair, rows in by_pair(table, caption):
            labels = relabelled(programme.names, programme.names, xname)
            tables.append(meta.estimates(f"Within trials: {pair}", table, rows, labels, style))
            tables.append(meta.spread("How the trials differ", table, rows, labels, style))
            if across := between.get(pair):
                labels = relabelled([one.term for one in across], programme.names, xname)
                title = "Between trials, which is another question"
                tables.append(meta.estimates(title, programme.between, across, labels, style))
        facts: list[Fact] = []
        if len(programme.names) > 1:
            test = header.joint_test(self.test_heterogeneity())
            facts.append(("Any modifier", f"{test} (within trials)"))
        notes = [meta.WITHIN, *[meta.SPREAD] * programme.is_random, *[meta.BETWEEN] * bool(between)]
        narrow_between = meta.narrow_notes(programme.between.rows)
        return facts, tables, notes + meta.narrow_notes(table.rows) + narrow_between

    def plot(
        self,
        term: str | None = None,
        *,
        arm: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw one coefficient by trial and pooled, and under it the slope between trials.

        Parameters
        ----------
        term : str, optional
            By default the intercept.
        arm : label, optional
            With more than two arms, the one to compare with the reference.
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
        programme, caption = self._programme, self._caption
        row, names = chosen_row(programme.slopes, term, arm), programme.names
        same = (one for one in programme.between.rows if (one.term, one.arm) == (row.term, row.arm))
        (name,), is_effect = relabelled([row.term], names, xname), row.term == names[0]
        label = f"{caption.relabelled(programme.slopes.label, yname)}, "
        label += "at the trial's means" if is_effect else f"per unit of {name}"
        return meta.draw_forest(
            programme.slopes,
            row,
            next(same, None),
            caption,
            Style.read(alpha, style="journal"),
            (label, is_effect),
            ax,
            notes,
        )
