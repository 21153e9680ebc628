"""The values of rules, set beside the single arms."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.value import Values
from sdlearn.facts import Topic
from sdlearn.options import Array, listing
from sdlearn.report import plots
from sdlearn.report.caption import Caption
from sdlearn.report.footnote import with_footnote
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report, Table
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
        False on new data, and for a fixed rule of your own.
    """

    _kind, _saved = "comparison", ("values", "caption")

    def __init__(self, values: Values, caption: Caption) -> None:
        self._values, self._caption, self._rules = values, caption, list(values.rules)
        self.method: str = values.method
        self.cross_validated: bool = values.cross_validated
        rules = self.summary_frame().iloc[: len(self._rules)]
        self.estimate: Any = rules["value"]
        self.se: Any = rules["std_err"]
        self.shares: Any = pd.DataFrame(values.shares, self._rules, list(values.arms), copy=True)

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

    def _everyone(self, chosen: Array) -> str:
        arms = self._values.arms
        names = self._caption.arm_names(arms)
        shown = [
            listing([arm]) if name == str(arm) else name
            for arm, name in compress(zip(arms, names, strict=True), chosen)
        ]
        return "everyone " + ", or everyone ".join(shown)

    def _verdict(self, position: int, signs: Array) -> str:
        rule, only = self._rules[position], self._values.single_arm(position)
        subject, start = "The rule" if rule == "rule" else f"The rule {rule!r}", ""
        if only is not None:
            given = self._everyone(np.arange(len(signs)) == only)
            subject, start = "It", f"{subject} gives {given}, so its value is that arm's. "
            if self._is_relearned(position) and self._values.shares[position][only] < 1:
                start += "Its rows in the tables are for the rules relearned on fewer patients. "
        if (signs < 0).any():
            subject += ", as relearned on fewer rows," if self._is_relearned(position) else ""
            return f"{start}{subject} is worse than giving {self._everyone(signs < 0)}."
        if start:
            return start.rstrip()
        if (signs > 0).all():
            return f"{subject} is better than every single arm."
        return f"{subject} is not shown to be better than giving {self._everyone(signs == 0)}."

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
        by_arm = zip(
            self._caption.arm_names(values.arms), zip(*columns.values(), strict=True), strict=True
        )
        rows = [[arm, *(f"{share:.3f}" for share in row)] for arm, row in by_arm]
        return Table("Share of patients sent to each arm", ["", *columns], rows)

    def _labels(self) -> dict[str, str]:
        """From the rows of the frames to what is printed."""
        arms = [f"all {arm}" for arm in self._caption.arm_names(self._values.arms)]
        return dict(zip(self._values.labels, [*self._rules, *arms], strict=True))

    def _notes(self) -> list[str]:
        single = any(
            self._is_relearned(k) and self._values.single_arm(k) is not None
            for k in range(len(self._rules))
        )
        return [*self._caption.notes, *([_FINAL_IS_ONE_ARM] if single else [])]

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """The values, the paired differences, and the share of patients sent to each arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen, values, labels = Style.read(alpha, digits, style), self._values, self._labels()
        facts = [
            *self._caption.header(yname),
            (Topic.ESTIMATOR, _METHOD_NAMES[self.method]),
            ("Verdict", " ".join(self._verdicts(alpha))),
        ]
        means = values.table(alpha).drop(columns=["statistic", "pvalue"])
        heading = f"Mean {self._caption.outcome_label(yname)}" if chosen.journal else "Values"
        differences = values.differences(alpha)
        pairs = [f"{labels[rule]} - {labels[versus]}" for rule, versus in differences.index]
        use_t = values.estimate.use_t
        tables = [
            chosen.estimates(heading, map(labels.get, means.index), means, first="value"),
            chosen.estimates("Paired differences", pairs, differences, use_t, first="diff"),
            self._shares_table(),
        ]
        default = "Value: the mean outcome under a rule"
        return chosen.report(title, default, facts, tables, self._notes())

    def plot(
        self, alpha: float = 0.05, ax: Any = None, *, yname: str | None = None, notes: bool = True
    ) -> Any:
        """Plot the rules' values beside the single arms'.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        table, count = self._values.table(alpha), len(self._rules)
        series = {"Rule": table.iloc[:count], "Single arm": table.iloc[count:]}
        better = "larger" if self._values.maximize else "smaller"
        x = f"Mean {self._caption.outcome_label(yname)} ({better} is better)"
        where = ", cross-validated" * self.cross_validated
        title = f"Value{where}, with {Style(alpha).level} intervals"
        figure = plots.forest(series, x, title, ax, reference=None, rows=self._labels())
        caption = self._caption.with_facts((Topic.ESTIMATOR, _METHOD_NAMES[self.method]))
        return with_footnote(figure, ax, caption.footnote.shown_if(notes))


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
