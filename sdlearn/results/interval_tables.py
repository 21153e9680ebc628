"""The parts of a summary that a rule and its contrasts share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sdlearn.analysis.intervals import Intervals
from sdlearn.facts import Fact, Topic
from sdlearn.options import Array
from sdlearn.report import header, wording
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style, stacked
from sdlearn.report.tables import Table


def title_of(intervals: Intervals) -> str:
    return "Post-Selection Results" if intervals.selection_method else "Direct Learning Results"


def facts_of(intervals: Intervals, style: Style, yname: str | None = None) -> list[Fact]:
    overview, method = intervals.analysis.overview, intervals.selection_method
    facts = intervals.analysis.caption.header(yname)
    if not style.journal:
        covariance = header.covariance_name(intervals.estimate, inverse_variance=overview.weighted)
        facts += [(Topic.COVARIANCE, covariance), *intervals.review.facts]
    if method == "split":
        method += f" (estimated on {intervals.n_rows} rows)"
    return [*facts, ("Inference", method)] if method else facts


def cautions_of(intervals: Intervals, style: Style) -> list[str]:
    validity = [wording.VALIDITY[intervals.selection_method]] if intervals.selection_method else []
    return [*validity, *intervals.review.notes, *intervals.analysis.notes(style)]


def block(
    intervals: Intervals, title: str, labels: Iterable[str], functionals: Array, style: Style
) -> Table:
    estimate = intervals.estimate
    frame = estimate.table(functionals, style.alpha)
    if estimate.use_t and np.ndim(df := estimate.df_of(functionals)):
        frame["df"] = df
    scale = intervals.analysis.outcome.measure
    return style.estimates(title, labels, frame, estimate.use_t, scale)


def blocks(
    intervals: Intervals, pairs: Sequence[tuple[int, int]], style: Style, xname: Any, outcome: str
) -> list[Table]:
    """A table for each pair of arms; for a journal, all in one."""
    terms, tables = intervals.analysis.terms, []
    for pair in pairs:
        columns, functionals = terms.contrast_functionals(*pair, intervals.reported)
        order = np.argsort(terms.shown_place[columns])
        columns, functionals = columns[order], functionals[order]
        labels = relabelled([terms.names[k] for k in columns], terms.names, xname)
        title = ("" if style.journal else "Effect of ") + intervals.analysis.pair_name(*pair)
        tables.append(block(intervals, title, labels, functionals, style))
    if not style.journal:
        return tables
    effect = intervals.analysis.outcome.effect_label(outcome)
    if len(tables) > 1:
        return [stacked(effect, tables)]
    tables[0].title = f"{effect}: {tables[0].title}"
    return tables
