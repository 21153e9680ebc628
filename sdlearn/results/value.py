"""The values of rules, set beside the single arms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array, listing
from sdlearn.report import plots, wording
from sdlearn.report.tables import Report, Table, number
from sdlearn.results.saving import SaveableResults

_METHOD_NAMES = {"aipw": "doubly robust (AIPW)", "ipw": "normalised inverse probability (IPW)"}


class ComparisonResults(SaveableResults):
    """The values of several rules and of every single arm; see `sdlearn.compare`.

    Attributes
    ----------
    estimate, se : Series
        Each rule's value and its standard error.
    shares : DataFrame or Series
        The share of patients whom each rule sends to each arm.
    method : {"aipw", "ipw"}
        The estimator.
    cross_validated : bool
        False on new data.
    """

    _kind = "comparison"

    def __init__(self, state: dict[str, Any]) -> None:
        self._saved = {key: value for key, value in state.items() if key != "kind"}
        self._values: Estimate = state["values"]
        self._rules: list[str] = state["rules"]
        self._arms = state["arms"]
        self._labels = [*self._rules, *(f"all {arm}" for arm in self._arms)]
        self.method: str = state["method"]
        self.cross_validated: bool = state["cross_validated"]
        self._shares = pd.DataFrame(state["shares"], self._rules, list(self._arms))
        rules = self.summary_frame().iloc[: len(self._rules)]
        self.estimate: Any = rules["value"]
        self.se: Any = rules["std_err"]
        self.shares: Any = self._shares.copy()

    def _state(self) -> dict[str, Any]:
        return self._saved

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(state)

    def _value_table(self, alpha: float) -> pd.DataFrame:
        return self._values.table(np.eye(len(self._labels)), alpha).set_axis(self._labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The value of each rule and of each single arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``value``, ``std_err``, ``ci_lower`` and ``ci_upper``.
        """
        table = self._value_table(alpha).drop(columns=["statistic", "pvalue"])
        return table.rename(columns={"coef": "value"})

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals for the rules' values.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        return self.summary_frame(alpha).iloc[: len(self._rules)][["ci_lower", "ci_upper"]]

    def _difference_table(self, alpha: float) -> pd.DataFrame:
        count = len(self._labels)
        pairs = [(i, j) for i in range(len(self._rules)) for j in range(i + 1, count)]
        table = self._values.table(
            np.array([np.eye(count)[i] - np.eye(count)[j] for i, j in pairs]), alpha
        )
        # A rule that is a single arm differs from that arm by exactly nothing.
        same = table.std_err <= 1e-6 * np.sqrt(self._values.covariance.diagonal().min())
        table.loc[same, :] = [0.0, 0.0, np.nan, 1.0, 0.0, 0.0]
        labels = [(self._labels[i], self._labels[j]) for i, j in pairs]
        return table.set_axis(pd.MultiIndex.from_tuples(labels, names=["rule", "versus"]))

    def differences(self, alpha: float = 0.05) -> pd.DataFrame:
        """Paired differences: each rule minus each later rule and each single arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``difference``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        return self._difference_table(alpha).rename(columns={"coef": "difference"})

    def _beaten_arms(self, alpha: float) -> Array:
        table, n_arms = self._difference_table(alpha), len(self._arms)
        better = table.ci_lower > 0 if self._saved["maximize"] else table.ci_upper < 0
        return np.array([better.loc[rule].to_numpy()[-n_arms:] for rule in self._rules])

    def beats_every_arm(self, alpha: float = 0.05) -> Any:
        """Whether a rule's interval against every single arm lies on the better side of zero.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Series or bool
        """
        return pd.Series(self._beaten_arms(alpha).all(axis=1), self._rules)

    def _verdicts(self, alpha: float) -> list[str]:
        verdicts = []
        for rule, beaten in zip(self._rules, self._beaten_arms(alpha), strict=True):
            subject = "The rule" if rule == "rule" else f"The rule {rule!r}"
            rivals = [arm for arm, won in zip(self._arms, beaten, strict=True) if not won]
            verdicts.append(
                f"{subject} is not shown to be better than giving everyone "
                f"{'one of ' * (len(rivals) > 1)}{listing(rivals, 50)}."
                if rivals
                else f"{subject} is better than every single arm."
            )
        return verdicts

    def summary(self, alpha: float = 0.05) -> Report:
        """The values, the paired differences, and the share of patients sent to each arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        facts = [
            *self._saved["facts"],
            ("Estimator", _METHOD_NAMES[self.method]),
            ("Verdict", " ".join(self._verdicts(alpha))),
        ]
        values, differences = self.summary_frame(alpha), self._difference_table(alpha)
        tables = [
            Table("Value: the mean outcome under a rule", None, facts),
            Table(
                "Values",
                ["", "value", "std err", *wording.interval_header(alpha)],
                [[label, *map(number, row)] for label, *row in values.itertuples()],
            ),
            wording.coefficient_table(
                "Paired differences",
                [f"{rule} - {versus}" for rule, versus in differences.index],
                differences,
                alpha,
                self._values.use_t,
                "diff",
            ),
            Table(
                "Share of patients sent to each arm",
                ["", *self._rules],
                [
                    [str(arm), *(f"{x:.3f}" for x in row)]
                    for arm, *row in self._shares.T.itertuples()
                ],
            ),
        ]
        return Report(tables, self._saved["notes"])

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the rules' values beside the single arms'.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        table, count = self._value_table(alpha), len(self._rules)
        series = {"Rule": table.iloc[:count], "Single arm": table.iloc[count:]}
        better = "larger" if self._saved["maximize"] else "smaller"
        x = f"Mean {self._saved['outcome']} ({better} is better)"
        where = "cross-validated" if self.cross_validated else "on new data"
        title = f"Value, {where}, with {100 * (1 - alpha):g}% intervals"
        return plots.forest(series, x, title, ax, reference=None)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: see summary()>\n{self.summary_frame()}"


class ValueResults(ComparisonResults):
    """The value of one rule, beside every single arm's; see `SDLearningResults.value`.

    Attributes
    ----------
    estimate, se : float
        The rule's value and its standard error.
    shares : Series
        The share of patients sent to each arm.
    """

    _kind = "value"

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.estimate, self.se = float(self.estimate.iloc[0]), float(self.se.iloc[0])
        self.shares = self.shares.iloc[0]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The confidence interval for the rule's value.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and upper ends.
        """
        return super().conf_int(alpha).to_numpy()[0]

    def beats_every_arm(self, alpha: float = 0.05) -> bool:
        """Whether the rule's interval against every single arm lies on the better side of zero.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        bool
        """
        return bool(self._beaten_arms(alpha).all())
