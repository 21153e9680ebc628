"""An analysis with intervals: what a rule's results and its contrasts have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.facts import Fact, Topic
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.report import header, wording
from sdlearn.report.labels import relabelled
from sdlearn.report.review import Review
from sdlearn.report.style import Style, stacked
from sdlearn.report.tables import Table
from sdlearn.results.analysis import Analysis


@dataclass(eq=False)
class Intervals:
    """An analysis with an estimate that has a covariance.

    `reported` marks the coefficients of B* that are estimated; the others are held at zero.
    `under_null` stands in for the `estimate` in the test of heterogeneity, where terms are many.
    An adaptive estimate takes its `weighted_share` from the analysis's fit, and its covariance from
    the unweighted one.
    """

    analysis: Analysis
    estimate: Estimate
    reported: Array
    n_rows: int
    selection_method: str | None = None
    under_null: Estimate | None = None
    weighted_share: float | None = None

    @cached_property
    def review(self) -> Review:
        fit, design = self.analysis.fit, self.analysis.design
        if self.estimate.n_clusters is None:
            design = replace(design, groups=None)
        if self.weighted_share is None:
            return Review.of(fit, self.estimate, self.reported, design, self.under_null)
        first = Review.of(fit.unweighted, self.estimate, self.reported, design, self.under_null)
        part = round(100 * self.weighted_share)
        share = f"{part}% from the weighted fit, {100 - part}% from the unweighted one"
        note = wording.adaptive_note(self.analysis.outcome.counting)
        return Review([note, *first.notes], facts=(("Estimate", share),))

    def state(self) -> dict[str, Any]:
        return self.analysis.state() | {name: getattr(self, name) for name in (*_FIELDS, "review")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Intervals:
        intervals = cls(Analysis.from_state(state), *(state[name] for name in _FIELDS))
        if "review" in state:
            intervals.review = state["review"]
        return intervals

    @property
    def title(self) -> str:
        return "Post-Selection Results" if self.selection_method else "Direct Learning Results"

    def facts(self, style: Style, yname: str | None = None) -> list[Fact]:
        overview, method = self.analysis.overview, self.selection_method
        facts = overview.header(yname, self.analysis.maximize, style)
        if not style.journal:
            covariance = header.covariance_name(self.estimate, inverse_variance=overview.weighted)
            facts += [(Topic.COVARIANCE, covariance), *self.review.facts]
        if method == "split":
            method += f" (estimated on {self.n_rows} rows)"
        return [*facts, ("Inference", method)] if method else facts

    def cautions(self, style: Style) -> list[str]:
        validity = [wording.VALIDITY[self.selection_method]] if self.selection_method else []
        return [*validity, *self.review.notes, *self.analysis.overview.notes(style)]

    @property
    def rule_cautions(self) -> list[str]:
        concerns = self.analysis.overview.concerns
        return [*self.review.rule_notes, *(message for message, _ in concerns)]

    def table(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        terms = self.analysis.terms
        columns, functionals = terms.contrast_functionals(first, second, self.reported)
        return self.estimate.table(functionals, alpha).set_axis([terms.names[k] for k in columns])

    def frame(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        table = self.table(first, second, alpha).rename_axis("term").reset_index()
        table.insert(0, "versus", [self.analysis.terms.arms[second]] * len(table))
        table.insert(0, "arm", [self.analysis.terms.arms[first]] * len(table))
        return table

    def block(self, title: str, labels: Iterable[str], functionals: Array, style: Style) -> Table:
        estimate = self.estimate
        frame = estimate.table(functionals, style.alpha)
        if estimate.use_t and np.ndim(df := estimate.df_of(functionals)):
            frame["df"] = df
        scale = self.analysis.outcome.measure
        return style.estimates(title, labels, frame, estimate.use_t, scale)

    def blocks(
        self, pairs: Sequence[tuple[int, int]], style: Style, xname: Any, outcome: str
    ) -> list[Table]:
        """A table for each pair of arms; for a journal, all in one."""
        terms, tables = self.analysis.terms, []
        for pair in pairs:
            columns, functionals = terms.contrast_functionals(*pair, self.reported)
            order = np.argsort(terms.shown_place[columns])
            columns, functionals = columns[order], functionals[order]
            labels = relabelled([terms.names[k] for k in columns], terms.names, xname)
            title = ("" if style.journal else "Effect of ") + self.analysis.pair_name(*pair)
            tables.append(self.block(title, labels, functionals, style))
        if not style.journal:
            return tables
        effect = self.analysis.outcome.effect_label(outcome)
        if len(tables) > 1:
            return [stacked(effect, tables)]
        tables[0].title = f"{effect}: {tables[0].title}"
        return tables


_FIELDS = ("estimate", "reported", "n_rows", "selection_method", "under_null", "weighted_share")
