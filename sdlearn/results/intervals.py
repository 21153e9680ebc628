"""An analysis with intervals: what a rule's results and its contrasts have in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.report import wording
from sdlearn.report.review import Review
from sdlearn.report.tables import Table
from sdlearn.results.analysis import Analysis


@dataclass(frozen=True, eq=False)
class Intervals:
    """`reported` marks the coefficients of B* that are estimated; the others are held at zero."""

    analysis: Analysis
    estimate: Estimate
    reported: Array
    n_rows: int
    selection_method: str | None = None

    @cached_property
    def review(self) -> Review:
        return Review.of(self.analysis.fit, self.estimate, self.reported)

    def state(self) -> dict[str, Any]:
        return self.analysis.state() | {name: getattr(self, name) for name in (*_FIELDS, "review")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Intervals:
        intervals = cls(Analysis.from_state(state), *(state[name] for name in _FIELDS))
        if "review" in state:
            vars(intervals)["review"] = state["review"]
        return intervals

    @property
    def title(self) -> str:
        return "Post-Selection Results" if self.selection_method else "Direct Learning Results"

    def facts(self) -> list[wording.Fact]:
        overview, method = self.analysis.overview, self.selection_method
        covariance = wording.covariance_name(self.estimate, inverse_variance=overview.weighted)
        facts = [*overview.facts, ("Covariance", covariance)]
        if method == "split":
            method += f" (estimated on {self.n_rows} rows)"
        return [*facts, ("Inference", method)] if method else facts

    def cautions(self) -> list[str]:
        validity = [wording.VALIDITY[self.selection_method]] if self.selection_method else []
        concerns = [message for message, _ in self.analysis.overview.concerns]
        return [*validity, *self.review.notes, *concerns]

    def table(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        terms = self.analysis.terms
        columns, functionals = terms.contrast_functionals(first, second, self.reported)
        return self.estimate.table(functionals, alpha).set_axis([terms.names[k] for k in columns])

    def frame(self, first: int, second: int, alpha: float) -> pd.DataFrame:
        table = self.table(first, second, alpha).rename_axis("term").reset_index()
        table.insert(0, "versus", [self.analysis.terms.arms[second]] * len(table))
        table.insert(0, "arm", [self.analysis.terms.arms[first]] * len(table))
        return table

    def block(self, first: int, second: int, alpha: float, xname: Any) -> Table:
        table, terms = self.table(first, second, alpha), self.analysis.terms
        title = f"Effect of {terms.arms[first]} vs {terms.arms[second]}"
        labels = wording.relabelled(table.index, terms.names, xname)
        return wording.coefficient_table(title, labels, table, alpha, self.estimate.use_t)


_FIELDS = ("estimate", "reported", "n_rows", "selection_method")
