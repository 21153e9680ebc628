"""A pooled rule on patients: new ones, and those of each trial in turn, left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.meta import Programme
from sdlearn.data.formulas.labelled import labelled_design
from sdlearn.data.samples.new_data import Patients, read_new_rows
from sdlearn.data.samples.records import Layout
from sdlearn.evaluation.trial_rows import MetaTable, PooledRow
from sdlearn.exceptions import BiasWarning, InputError, warn
from sdlearn.inference.random_effects import Pooling
from sdlearn.options import Array
from sdlearn.outcomes.measures import DIFFERENCE
from sdlearn.report import meta

# Each trial helps to teach the rules that the others judge, which can double the variance.
_DEPENDENCE = 2.0

Coding = tuple[Layout, tuple[str, ...]]


def _whole_coding(analysis: Analysis) -> Coding:
    """With the columns that its trial left out."""
    layout = analysis.layout
    if layout.rule is None:
        return layout, analysis.terms.names
    rule = replace(layout.rule, left_out={})
    return replace(layout, rule=rule), tuple(rule.names)


def common_coding(programme: Programme, analyses: Sequence[Analysis]) -> Coding | None:
    """That of a fit in memory which can build every column, without its rows."""
    for layout, names in (_whole_coding(one) for one in analyses if one.formula_fault is None):
        if {*programme.names} <= {*names}:
            rule = layout.rule and replace(layout.rule, recalled=layout.rule.learned(), columns={})
            return replace(layout, rule=rule, outcome=None, portable={}, outside={}), names
    return None


def new_patients(programme: Programme, coding: Coding | None, data: Any) -> Patients:
    """Their columns but the intercept."""
    if data is None:
        raise InputError("A meta-analysis has no rows of its own. Pass the patients as data.")
    for message in programme.unknown_means:
        warn(message, BiasWarning)
    if coding is None:
        columns, index = labelled_design(programme.names[1:], programme.factors, data)
        kept = np.asarray(np.isfinite(columns).all(axis=1))
        return Patients(columns[kept], index, kept)
    rows = read_new_rows(*coding, data)
    return replace(rows, exog=rows.exog[:, [coding[1].index(one) for one in programme.names[1:]]])


def _own_columns(programme: Programme, analysis: Analysis) -> Array:
    """A column that the trial lacks is held at its mean there, or else at that of the others."""
    (layout, names), sample = _whole_coding(analysis), analysis.data.sample
    exog = sample.exog
    if layout.rule is not None and layout.left_out:
        exog = layout.rule.new_matrix(layout.rule.columns, sample.n)
    known = dict(zip(programme.names, programme.centre, strict=True)) | layout.left_out
    known |= dict(zip(names, exog.T, strict=True))
    return np.column_stack([np.ones(sample.n) * known[one] for one in programme.names])[:, 1:]


def _gain(others: Programme, analysis: Analysis) -> tuple[float, float]:
    """Of their rule over their best single arm, by this trial's scores; and its variance."""
    choice = others.best_arms(_own_columns(others, analysis))
    (single,), scores = others.best_arms(others.centre[None, 1:]), analysis.trial.variance_scores
    gains = scores.values[np.arange(len(choice)), choice] - scores.values[:, single]
    design, gains = analysis.design, gains if analysis.maximize else -gains
    mean = float(design.shares @ gains)
    return mean, design.covariance_of_sums((design.shares * (gains - mean))[:, None]).item()


def _calibration(programme: Programme, k: int, others: Programme) -> tuple[float, float]:
    """The trial's own slopes as a multiple of the others', by generalised least squares."""
    theirs = dict(zip(others.names[1:], others.coefficients.T[1:], strict=True))
    absent = np.full(len(programme.arms) - 1, np.nan)
    expected = np.transpose([theirs.get(name, absent) for name in programme.names]).ravel()
    values, covariance = (one[k] for one in programme.estimates)
    if not (has := ~np.isnan(values + expected)).any():
        return np.nan, np.nan
    sd = np.sqrt(covariance.diagonal()[has])
    precision = np.linalg.pinv(
        covariance[np.ix_(has, has)] / np.outer(sd, sd), 1e-8, hermitian=True
    )
    pull = precision @ (expected[has] / sd) / sd
    return pull @ values[has] / (pull @ expected[has]), 1 / (pull @ expected[has])


def leave_each_out(programme: Programme, analyses: Sequence[Analysis]) -> MetaTable:
    if len(programme.names) == 1:
        raise InputError("The rule has only an intercept, so there is nothing to validate.")
    trials, gains, slopes = programme.trials, [], []
    for k, analysis in enumerate(analyses):
        others = replace(programme, trials=trials[:k] + trials[k + 1 :])
        gains.append(_gain(others, analysis))
        slopes.append(_calibration(programme, k, others))
    (values, variances), sizes = np.transpose(gains), np.array([one.n for one in trials])
    # Where the rule is the single arm the gain has no variance, so trials count by their size.
    by_size = max(np.average(sizes * variances, weights=sizes), 1e-30) / sizes
    pooling = Pooling(values, by_size, programme.is_random, dependence=_DEPENDENCE)
    rows = [PooledRow(meta.GAIN, 0, 0, np.arange(len(trials)), pooling, variances)]
    if len((row := programme.row(meta.CALIBRATION, (0, 0), *np.transpose(slopes))).trials):
        rows.append(replace(row, pooling=replace(row.pooling, dependence=_DEPENDENCE)))
    return programme.table("Each Trial Left Out", rows, DIFFERENCE, "", [meta.LEFT_OUT])
