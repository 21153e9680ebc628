"""The rule as a reader would apply it, and the patients whom it sends to each arm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sdlearn.facts import Fact
from sdlearn.report import header, wording
from sdlearn.report.rule import RuleText, StatedRule
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.saving import SaveableResults


class RuleSummary(SaveableResults):
    """A rule in words, with its patients; see `SDLearningResults.rule_summary`."""

    _kind, _saved = "rule_summary", ("rule",)

    def __init__(self, rule: StatedRule) -> None:
        self._rule = rule

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self._rule.arms, name="arm", tupleize_cols=False)

    @property
    def text(self) -> str:
        """The rule in words."""
        return "\n".join(RuleText(self._rule, {}).sentences())

    @property
    def shares(self) -> pd.Series:
        """The share of the fitted rows sent to each arm; missing if the results hold no rows."""
        counts = self._rule.counts
        return pd.Series(
            np.nan if counts is None else counts / counts.sum(), self._arms, name="share"
        )

    @property
    def unclear_share(self) -> float:
        """The share for whom the data do not separate the arms; NaN without intervals."""
        return np.nan if self._rule.unclear is None else self._rule.unclear

    @property
    def scores(self) -> pd.DataFrame | None:
        """Each arm's constant and weights, unrounded. None for a rule that is not linear."""
        score = self._rule.score
        if score is None:
            return None
        values = np.pad(np.vstack([score.constant, score.weights]), ((0, 0), (1, 0)))
        return pd.DataFrame(values, ["Constant", *score.names], self._arms)

    def summary_frame(self) -> pd.DataFrame:
        """The rule's covariates among the patients sent to each arm.

        Returns
        -------
        DataFrame
            ``arm``, its ``n``, a ``variable``, and its ``mean`` and ``sd``; or one ``level`` of
            it, whose share is the ``mean``. They are missing for fewer than three patients.
        """
        rule = self._rule
        counts = [] if rule.counts is None else rule.counts.tolist()
        rows = [
            (arm, n, one.name, one.level, one.mean[k], np.nan if one.sd is None else one.sd[k])
            for one in rule.traits
            for k, (arm, n) in enumerate(zip(rule.arms, counts, strict=True))
        ]
        return pd.DataFrame(rows, columns=["arm", "n", "variable", "level", "mean", "sd"])

    def summary(
        self,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """The rule, each arm's score, and the patients by recommended arm.

        Parameters
        ----------
        xname, title, yname, digits, style
            As in `SDLearningResults.summary`. `digits` is for the tables. The rule in words keeps
            as many as it needs to give every fitted patient the arm that `recommend` gives.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        rule, chosen = self._rule, Style.read(0.05, digits, style)
        telling, outcome = RuleText.of(rule, xname), wording.outcome_label(rule.outcome, yname)
        sentences = telling.sentences()
        if chosen.journal:
            sentences = [" ".join(sentences)]
        facts: list[Fact] = [("" if k else "Rule", one) for k, one in enumerate(sentences)]
        if rule.unclear is not None:
            text = (
                f"for {rule.unclear:.0%} of patients the data do not separate the best arm from "
                "the next (95% intervals)"
            )
            facts.append(("Doubt", text))
        facts += header.with_outcome(rule.facts, yname, rule.maximize)
        tables = [*telling.score_table(chosen), *telling.patient_table(chosen)]
        return chosen.report(title, "Treatment Rule", facts, tables, telling.notes(outcome))

    def as_text(self) -> str:
        """`summary` as text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """`summary` as HTML."""
        return self.summary().as_html()

    def as_csv(self) -> str:
        """`summary` as CSV."""
        return self.summary().as_csv()

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """`summary` as LaTeX, in a ``table`` float if there is a `caption` or a `label`."""
        return self.summary().as_latex(caption, label)
