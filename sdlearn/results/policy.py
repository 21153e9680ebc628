"""A treatment policy under a threshold, a budget or the form of a tree, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sdlearn.analysis.policies import constrained, gains, leaf_effects, state_rule
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.evaluation.decisions import Constraints
from sdlearn.evaluation.gain import SHARES
from sdlearn.options import EffectScale, ValueMethod
from sdlearn.report import canvas, decisions, plots
from sdlearn.report.footnote import footnote, with_footnote
from sdlearn.report.rule import RuleText, StatedRule
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.rule_summary import RuleSummary
from sdlearn.results.saving import SaveableResults, from_state, new_rows, record_of, state_of
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.value import ValueResults


class PolicyResults(SaveableResults):
    """A rule that allows for a threshold, a budget or a depth; see `SDLearningResults.policy`."""

    _kind = "policy"

    def __init__(
        self, results: Any, constraints: Constraints, stated: StatedRule | None = None
    ) -> None:
        """Without `stated`, the constraints have yet to be met."""
        fitted = record_of(results)
        policy = constrained(fitted, constraints)
        self._policy, self._fitted = policy if stated else policy.learned(), results
        self._record = PolicyRecord(fitted.analysis, self._policy)
        self._stated = stated or state_rule(fitted, self._policy)

    def _state(self) -> dict[str, Any]:
        own = {"constraints": self._policy.constraints, "rule": self._stated}
        return {"results": state_of(self._fitted)} | own

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(from_state(state["results"]), state["constraints"], state["rule"])

    def __repr__(self) -> str:
        return f"<PolicyResults: see summary()>\n{self.rule_summary().text}"

    def recommend(self, data: Any = None) -> pd.Series:
        """Each patient's arm, which never depends on the other patients passed.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows.

        Returns
        -------
        Series
        """
        return self._record.recommendations(data)

    def value(self, data: Any = None, method: ValueMethod = "aipw") -> ValueResults:
        """The mean outcome under the policy. Without a link it is net of the threshold.

        Parameters
        ----------
        data, method
            As in `SDLearningResults.value`. The cut-off and the tree are relearned too.

        Returns
        -------
        ValueResults
        """
        return ValueResults(*self._record.value(new_rows(data), method))

    def rule_summary(self) -> RuleSummary:
        """The policy in words, and the patients whom it sends to each arm.

        Returns
        -------
        RuleSummary
        """
        return RuleSummary(self._stated)

    def summary(
        self,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """That of `rule_summary`.

        Parameters
        ----------
        xname, title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return self.rule_summary().summary(
            xname=xname, title=title, yname=yname, digits=digits, style=style
        )

    def summary_frame(self) -> pd.DataFrame:
        """The covariates among the patients sent to each arm.

        Returns
        -------
        DataFrame
            As in `RuleSummary.summary_frame`.
        """
        return self.rule_summary().summary_frame()

    def leaf_effects(self, data: Any = None, scale: EffectScale = "difference") -> SubgroupResults:
        """The effects in the policy's groups, from rows that did not choose those groups.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            New rows, which are grouped by a tree's leaves. By default the groups are the arms
            recommended by the policies relearned for `value`, whose leaves differ by fold.
        scale : {"difference", "ratio", "odds_ratio"}
            As in `SDLearningResults.average_effect`.

        Returns
        -------
        SubgroupResults
        """
        tree = self._policy.constraints.tree
        return SubgroupResults(leaf_effects(self._record, tree, new_rows(data), scale))

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        data: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw the tree; or without one, the held-out gain against the share treated.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the gain's pointwise band.
        ax : matplotlib Axes, optional
            Where to draw.
        data : DataFrame, tuple or model, optional
            For the gain, as in `value`.
        xname, yname
            As in `summary`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        stated, constraints, level = self._stated, self._policy.constraints, Style.read(alpha).level
        if (tree := constraints.tree) is not None:
            assert stated.leaf_shares is not None
            labels = RuleText.of(stated, xname).labels
            figure = decisions.draw_tree(tree, stated.arm_names, stated.leaf_shares, labels, ax)
            return with_footnote(
                figure, ax, footnote(stated.facts, stated.cautions).shown_if(notes)
            )
        curve, caption = gains(self._record, self._policy, new_rows(data), alpha)
        x, axes = "Share treated, from the largest predicted benefit down", canvas.axes(ax)
        y = f"Gain in mean {caption.outcome_label(yname)}"
        y += "" if self._policy.costs is None else ", net of the threshold"
        if constraints.budget is not None:
            axes.axvline(constraints.budget, color=canvas.colour(1), linestyle="--", linewidth=1)
            x += " (dashed: the budget)"
        title = f"Against giving everyone {stated.arm_names[0]}, with a {level} band"
        figure = plots.curves(SHARES, {"gain": curve}, (x, y, title), axes)
        return with_footnote(figure, ax, caption.footnote.shown_if(notes))
