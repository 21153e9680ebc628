"""What a summary says about a kernel rule, as plain data with no patient's row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdlearn.facts import Fact, p_clause
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.kernel import PERCENTILES
from sdlearn.options import Array
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

IMPORTANCE = (
    "Importance is the standard deviation of the predicted effect as one term varies with the "
    "others held. Shares overlap where terms interact. Neither is a test."
)
_LENGTHS = (
    "Joint lengths are the joint kernel's, in standard deviations. A term with inf acts only "
    "through its own slope and curve."
)
_BANDS = (
    "Bands from get_prediction() cover on average over patients, not at every point: less at "
    "steps, peaks and the edges of the data."
)
_COMPARE = (
    "Whether it leads to better outcomes than the linear rule is for sdlearn.compare() to say."
)


@dataclass(frozen=True, eq=False)
class KernelReview:
    """What a kernel rule's summary prints.

    `linearity` is the linear rule's test, or why there is none. `percentiles` are of the effects
    against the reference, and `shares` are sent to each arm. `differs` is the share for whom the
    linear rule recommends another arm.
    """

    facts: list[Fact]
    notes: list[str]
    linearity: ChiSquared | str
    bends: bool
    differs: float
    importance: Array
    importance_shares: Array
    length_scales: Array
    percentiles: Array
    shares: Array

    def against_linear(self, alpha: float) -> Fact:
        """The test decides, as the tuning has seen the outcomes and holds no level."""
        verdict, test = "not tested", self.linearity
        if isinstance(test, ChiSquared):
            better = self.bends and test.pvalue < alpha
            verdict = "fits better" if better else "not shown to fit better"
            verdict += (
                f" (linearity: chi2({test.df}) = {test.statistic:.2f}, {p_clause(test.pvalue)})"
            )
        return "Against linear", f"{verdict}; another arm for {self.differs:.0%} of patients"

    def _shows_lengths(self, style: Style) -> bool:
        return not style.journal and bool(np.isfinite(self.length_scales).any())

    def reading_notes(self, style: Style) -> list[str]:
        return ([_LENGTHS] if self._shows_lengths(style) else []) + (
            [] if style.journal else [_BANDS, _COMPARE]
        )

    def recommended(self, arms: Sequence[str]) -> Fact:
        pairs = zip(arms, self.shares, strict=True)
        return "Recommended", ", ".join(f"{arm} for {share:.0%}" for arm, share in pairs)

    def tables(
        self, labels: Sequence[str], arms: Sequence[str], effect: str, style: Style
    ) -> list[Table]:
        spread = Table(
            f"{effect}: percentiles of the predictions",
            ["", *(f"{one}%" for one in PERCENTILES)],
            [
                [f"{arm} vs {arms[0]}", *style.coefficients(row)]
                for arm, row in zip(arms[1:], self.percentiles, strict=True)
            ],
        )
        if not len(labels):
            return [spread]
        sizes, with_lengths = style.coefficients(self.importance), self._shows_lengths(style)
        rows = [
            [
                labels[k],
                sizes[k],
                f"{self.importance_shares[k]:.0%}",
                *([f"{self.length_scales[k]:.2f}"] if with_lengths else []),
            ]
            for k in np.argsort(-self.importance, kind="stable")
        ]
        header = ["", "importance", "share", *(["joint length"] if with_lengths else [])]
        return [spread, Table("How much each term matters", header, rows)]
