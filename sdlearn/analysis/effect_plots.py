"""The plots of a rule's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.data.samples.grids import sweep_covariate, with_values
from sdlearn.estimation.kernel.basis import KernelTerms
from sdlearn.estimation.penalty import PenalisedSolution
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array, check_flag
from sdlearn.report import plots, wording
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style

Pairs = Sequence[tuple[int, int]]

_CURVE_ROWS = 1_000


def _effect_axis(analysis: Analysis, pairs: Pairs, yname: str | None) -> str:
    outcome, layout, arms = analysis.outcome, analysis.layout, analysis.arm_names
    first = arms[pairs[0][0]] if len(pairs) == 1 else "the arm named first"
    label = outcome.effect_label(wording.outcome_label(layout.outcome_name, yname))
    if yname is not None and yname not in label:
        label += f" ({yname})"
    return f"{label}\n({outcome.measure.favours(first, analysis.maximize)})"


def _title(contrasts: Sequence[str], alpha: float, shown: str = "intervals") -> str:
    subject = contrasts[0] if len(contrasts) == 1 else "Estimates"
    return f"{subject}, with {Style(alpha).level} {shown}"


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
    names = relabelled(terms.names, terms.names, xname)
    ratio = intervals.analysis.outcome.measure.ratio
    constant, series = terms.scaling.constant, {}
    shown: dict[int, str] = {}
    for pair in pairs:
        columns, texts, functionals = _rows(intervals, pair, names, standardize)
        # By position, as two terms may have been given one label.
        table = intervals.estimate.table(functionals, alpha).set_axis(columns)
        series[intervals.analysis.pair_name(*pair)] = table
        shown |= dict(zip(columns, texts, strict=True))
    rows = {k: shown[k] for k in sorted(shown, key=lambda k: (k != constant, terms.shown_place[k]))}
    sections = {}
    if constant in rows and len(rows) > 1:
        change = "Factor by which the effect changes" if ratio else "Change in the effect"
        sections = {
            constant: "Effect" if standardize else "Effect where every term is 0",
            list(rows)[1]: f"{change} with each term",
        }
    x, title = _effect_axis(intervals.analysis, pairs, yname), _title(list(series), alpha)
    return plots.forest(series, x, title, ax, ratio=ratio, rows=rows, sections=sections)


def effect(
    analysis: Analysis,
    estimate: Estimate,
    pairs: Pairs,
    covariate: str,
    alpha: float,
    labels: Any,
    ax: Any,
) -> Any:
    terms, (xname, yname), level = analysis.terms, labels, Style.read(alpha).alpha
    sweep, ratio = sweep_covariate(analysis.data, covariate), analysis.outcome.measure.ratio
    if isinstance(terms, KernelTerms):  # the mean of curves is not the curve at the mean row
        values = [[one] for one in sweep.grid]
        designs = with_values(analysis.data, [covariate], values, _CURVE_ROWS)
        means, shown = np.array([terms.features(one).mean(axis=0) for one in designs]), "bands"
    else:
        means, shown = terms.features(sweep.exog), "intervals"
    series = {
        analysis.pair_name(*pair): estimate.table(
            np.kron(means, contrast_vector(terms.n_arms, *pair)), level
        )
        for pair in pairs
    }
    (name,) = relabelled([covariate], terms.names, xname)
    axis, title = _effect_axis(analysis, pairs, yname), _title(list(series), level, shown)
    if sweep.observed is None:
        levels = dict(enumerate(f"{name} = {level}" for level in sweep.grid))
        return plots.forest(series, axis, title, ax, ratio=ratio, rows=levels)
    grid = np.array(sweep.grid)
    return plots.curves(grid, series, (name, axis, title), ax, sweep.observed, ratio=ratio)


def penalty_path(analysis: Analysis, solution: PenalisedSolution, xname: Any, ax: Any) -> Any:
    terms = analysis.terms
    names = relabelled(terms.names, terms.names, xname)
    pairs = [f", {analysis.pair_name(k, 0)}" for k in range(1, terms.n_arms)]
    labels = [name + (pair if len(pairs) > 1 else "") for name in names for pair in pairs]
    per_sd = [terms.contrasts(one) * terms.scaling.scale[:, None] for one in solution.path]
    shown = np.repeat(np.arange(len(names)) != terms.scaling.constant, len(pairs))
    path = pd.DataFrame([one.ravel() for one in per_sd], solution.alphas).loc[:, shown]
    chosen = path.iloc[int(abs(solution.alphas - solution.alpha).argmin())].abs()
    # Where few are selected, the rest of the path says which came nearest.
    sizes = pd.DataFrame({"chosen": chosen, "overall": path.abs().sum()})
    largest = sizes[sizes.overall > 0].nlargest(7, ["chosen", "overall"]).index
    named, scale = {k: labels[k] for k in largest}, analysis.outcome.measure
    y = f"{scale.head('coefficient').capitalize()} per SD of its term"
    return plots.penalty_path(path[path.index > 0], solution.alpha, named, y, ax, ratio=scale.ratio)
