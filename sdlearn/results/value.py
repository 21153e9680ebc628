"""The values of rules, set beside the single arms."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.evaluation.value import Values
from sdlearn.options import Array, listing
from sdlearn.report import plots, wording
from sdlearn.report.overview import Caption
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

    def __init__(self, values: Values, caption: Caption) -> None:
        self._values, self._caption, self._rules = values, caption, list(values.rules)
        self.method: str = values.method
        self.cross_validated: bool = values.cross_validated
        rules = self.summary_frame().iloc[: len(self._rules)]
        self.estimate: Any = rules["value"]
        self.se: Any = rules["std_err"]
        self.shares: Any = pd.DataFrame(values.shares, self._rules, list(values.arms), copy=True)

    def _state(self) -> dict[str, Any]:
        return {"values": self._values, "caption": self._caption}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(state["values"], state["caption"])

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
        table = self._values.table(alpha).drop(columns=["statistic", "pvalue"])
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
        return self._values.differences(alpha).rename(columns={"coef": "difference"})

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
        return pd.Series((self._values.verdicts(alpha) > 0).all(axis=1), self._rules)

    def _verdicts(self, alpha: float) -> list[str]:
        verdicts = []
        for rule, beaten in zip(self._rules, (self._values.verdicts(alpha) > 0), strict=True):
            subject = "The rule" if rule == "rule" else f"The rule {rule!r}"
            rivals = [arm for arm, won in zip(self._values.arms, beaten, strict=True) if not won]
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
            *self._caption.facts,
            ("Estimator", _METHOD_NAMES[self.method]),
            ("Verdict", " ".join(self._verdicts(alpha))),
        ]
        values, differences = self.summary_frame(alpha), self._values.differences(alpha)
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
                self._values.estimate.use_t,
                "diff",
            ),
            Table(
                "Share of patients sent to each arm",
                ["", *self._rules],
                [
                    [str(arm), *(f"{x:.3f}" for x in row)]
                    for arm, row in zip(self._values.arms, self._values.shares.T, strict=True)
                ],
            ),
        ]
        return Report(tables, self._caption.notes)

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
        table, count = self._values.table(alpha), len(self._rules)
        series = {"Rule": table.iloc[:count], "Single arm": table.iloc[count:]}
        better = "larger" if self._values.maximize else "smaller"
        x = f"Mean {self._caption.outcome} ({better} is better)"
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

    def __init__(self, values: Values, caption: Caption) -> None:
        super().__init__(values, caption)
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
        return bool((self._values.verdicts(alpha) > 0).all())
