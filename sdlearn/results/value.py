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
_FINAL_IS_ONE_ARM = (
    "A final rule that gives everyone one arm differs from that arm by exactly 0. Its other "
    "figures are those of the relearned rules, which need not have been single arms."
)


class ComparisonResults(SaveableResults):
    """The values of several rules and of every single arm; see `sdlearn.compare`.

    Attributes
    ----------
    estimate, se : Series
        Each rule's value and its standard error.
    shares : DataFrame or Series
        The share of patients whom each rule sends to each arm; if cross-validated, as relearned.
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

    def _verdict(self, position: int, signs: Array) -> str:
        rule, arms = self._rules[position], self._values.arms
        subject = "The rule" if rule == "rule" else f"The rule {rule!r}"
        only = self._values.single_arm(position)
        if only is not None:
            return f"{subject} gives everyone {listing([arms[only]])}, so its value is that arm's."
        if (signs > 0).all():
            return f"{subject} is better than every single arm."
        worse = bool((signs < 0).any())
        rivals = [arm for arm, sign in zip(arms, signs, strict=True) if sign == -worse]
        if worse and self._is_relearned(position):
            subject += ", as relearned on fewer rows,"
        return (
            f"{subject} is {'worse' if worse else 'not shown to be better'} than giving everyone "
            f"{'one of ' * (len(rivals) > 1)}{listing(rivals, 50)}."
        )

    def _is_relearned(self, position: int) -> bool:
        return self._values.relearned is not None and self._values.relearned[position]

    def _verdicts(self, alpha: float) -> list[str]:
        return [self._verdict(*one) for one in enumerate(self._values.verdicts(alpha))]

    def _shares_table(self) -> Table:
        values, columns = self._values, {}
        for position, rule in enumerate(self._rules):
            if values.final_shares is not None and self._is_relearned(position):
                columns[f"{rule}, final"] = values.final_shares[position]
                columns[f"{rule}, relearned"] = values.shares[position]
            else:
                columns[rule] = values.shares[position]
        by_arm = zip(values.arms, zip(*columns.values(), strict=True), strict=True)
        rows = [[str(arm), *(f"{share:.3f}" for share in row)] for arm, row in by_arm]
        return Table("Share of patients sent to each arm", ["", *columns], rows)

    def _notes(self) -> list[str]:
        single = any(
            self._is_relearned(k) and self._values.single_arm(k) is not None
            for k in range(len(self._rules))
        )
        return [*self._caption.notes, *[_FINAL_IS_ONE_ARM] * single]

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
            self._shares_table(),
        ]
        return Report(tables, self._notes())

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
