"""The plots of a linear rule's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdlearn.data.new_data import sweep_covariate
from sdlearn.options import Array, check_flag
from sdlearn.report import plots, wording
from sdlearn.report.style import Style
from sdlearn.results.intervals import Intervals

Pairs = Sequence[tuple[int, int]]


def _effect_axis(intervals: Intervals, pairs: Pairs, yname: str | None) -> str:
    analysis = intervals.analysis
    outcome, layout = analysis.outcome, analysis.layout
    arms = wording.arm_names(analysis.terms.arms, layout.treatment_name)
    first = arms[pairs[0][0]] if len(pairs) == 1 else "the arm named first"
    label = outcome.effect_label(wording.outcome_label(layout.outcome_name, yname))
    if yname is not None and yname not in label:
        label += f" ({yname})"
    return f"{label}\n({wording.favours(first, analysis.maximize, outcome.ratio)})"


def _title(contrasts: Sequence[str], alpha: float) -> str:
    subject = contrasts[0] if len(contrasts) == 1 else "Estimates"
    return f"{subject}, with {Style(alpha).level} intervals"


def _rows(
    intervals: Intervals, pair: tuple[int, int], names: Sequence[str], standardize: bool
) -> tuple[list[int], list[str], Array]:
    terms, sample = intervals.analysis.terms, intervals.analysis.fit.sample
    columns, functionals = terms.contrast_functionals(*pair, intervals.reported)
    labels = [names[column] for column in columns]
    for row, column in enumerate(columns if standardize else []):
        if column == terms.scaling.constant:
            mean = sample.exog.mean(axis=0, keepdims=True)
            functionals[row] = terms.effect_functionals(mean, *pair)[0]
            labels[row] = "Average patient"
        elif len(np.unique(sample.exog[:, column])) > 2:
            functionals[row] *= sample.exog[:, column].std()
            labels[row] += " (per SD)"
    return list(columns), labels, functionals


def coefficients(
    intervals: Intervals, pairs: Pairs, standardize: bool, alpha: float, labels: Any, ax: Any
) -> Any:
    """`labels` are the user's xname and yname."""
    check_flag("standardize", standardize)
    terms, (xname, yname) = intervals.analysis.terms, labels
    names = wording.relabelled(terms.names, terms.names, xname)
    ratio = intervals.analysis.outcome.ratio
    constant, series = terms.scaling.constant, {}
    shown: dict[int, str] = {}
    for pair in pairs:
        columns, texts, functionals = _rows(intervals, pair, names, standardize)
        # By position, as two terms may have been given one label.
        table = intervals.estimate.table(functionals, alpha).set_axis(columns)
        series[intervals.pair_name(*pair)] = table
        shown |= dict(zip(columns, texts, strict=True))
    rows = {k: shown[k] for k in sorted(shown, key=lambda k: (k != constant, k))}
    sections = {}
    if constant in rows and len(rows) > 1:
        change = "Factor by which the effect changes" if ratio else "Change in the effect"
        sections = {
            constant: "Effect" if standardize else "Effect where every term is 0",
            list(rows)[1]: f"{change} with each term",
        }
    x, title = _effect_axis(intervals, pairs, yname), _title(list(series), alpha)
    return plots.forest(series, x, title, ax, ratio=ratio, rows=rows, sections=sections)


def effect(
    intervals: Intervals, pairs: Pairs, covariate: str, alpha: float, labels: Any, ax: Any
) -> Any:
    analysis, (xname, yname) = intervals.analysis, labels
    sweep, ratio = sweep_covariate(analysis.data, covariate), analysis.outcome.ratio
    series = {
        intervals.pair_name(*pair): intervals.estimate.table(
            analysis.terms.effect_functionals(sweep.exog, *pair), alpha
        )
        for pair in pairs
    }
    (name,) = wording.relabelled([covariate], analysis.terms.names, xname)
    axis, title = _effect_axis(intervals, pairs, yname), _title(list(series), alpha)
    if sweep.observed is None:
        levels = dict(enumerate(f"{name} = {level}" for level in sweep.grid))
        return plots.forest(series, axis, title, ax, ratio=ratio, rows=levels)
    grid = np.array(sweep.grid)
    return plots.curves(grid, series, (name, axis, title), ax, sweep.observed, ratio=ratio)
