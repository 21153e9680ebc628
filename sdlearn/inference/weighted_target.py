"""When the weights change the question: the rows that they favour have an effect of their own."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sdlearn.data.columns import values as cols
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample, is_flat
from sdlearn.data.samples.subgroups import MOST_LEVELS, Covariate, model_covariates, rule_covariates
from sdlearn.data.samples.visit_checks import visit_names
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import BiasWarning, Concern
from sdlearn.inference.added_terms import AddedScores
from sdlearn.options import Array, listing

_BY_CHANCE = 1e-4  # that a level's outcomes agree, over all levels
_LEAST_ROWS_IN_AN_ARM = 3
_MOST_VALUES = 1_000
_LEVEL = 0.01  # over all controls
_ROWS_PER_COEFFICIENT = 5


def _coded_variables(data: Data) -> Iterator[tuple[str, Array, list[object]]]:
    """The name, codes and levels of the visit and of each covariate with repeated values."""
    sample = data.sample
    for one in model_covariates(data).values():
        if one.column.iloc[: 2 * _MOST_VALUES].nunique() <= min(_MOST_VALUES, 0.9 * sample.n):
            yield one.name, *cols.codes_and_used_levels(one.column)
    if sample.visits.time is not None:
        visits, codes = np.unique(sample.visits.time, return_inverse=True)
        yield "time", codes, visit_names(sample, visits)


def _chance_of_agreeing(sample: Sample, values: Array, codes: Array, n_levels: int) -> Array:
    """For each level: 1, unless its values are constant in every arm; then that event's chance."""
    cells = pd.Series(values).groupby([codes, sample.arm]).agg(["min", "max", "size"])
    cells = cells[cells.index.get_level_values(0) >= 0]
    constant = cells[(cells["min"] == cells["max"]) & (cells["size"] >= _LEAST_ROWS_IN_AN_ARM)]
    chances = np.ones(n_levels)
    for level, own in constant.groupby(level=0):
        if len(own) == sample.n_arms:
            shares = [np.mean(values[sample.arm == k] == v) for k, v in enumerate(own["min"])]
            # A cluster's rows may agree for its own reasons.
            inside = [(codes == level) & (sample.arm == k) for k in range(sample.n_arms)]
            units = [len(np.unique(sample.design.units[one])) for one in inside]
            chances[level] = np.prod(np.array(shares) ** units)
    return chances


def _fixed_outcomes(sample: Sample) -> Iterator[tuple[str, Array]]:
    """What could be constant, as text and values: the outcome, or its gap from its baseline."""
    outcome = sample.seen_outcome
    yield "is constant in every arm", outcome
    columns = (*sample.exog.T, *sample.controls.T)
    for name, column in zip((*sample.names, *sample.control_names), columns, strict=False):
        equal = np.unique(outcome[outcome == column])
        if len(equal) > 2 * _LEAST_ROWS_IN_AN_ARM:
            yield f"equals {name}", np.where(outcome == column, 0.0, 1.0 + np.arange(sample.n))


def constant_levels(data: Data, fit: Fit) -> list[Concern]:
    """Levels, such as the baseline visit of a change score, whose outcome is fixed."""
    sample = fit.sample
    if not fit.settings.outcome.weighs_constant_rows(sample, by_variance=fit.weighted):
        return []
    for state, values in _fixed_outcomes(sample):
        if len(pd.unique(values)) > sample.n - sample.n_arms * (_LEAST_ROWS_IN_AN_ARM - 1):
            continue
        variables = list(_coded_variables(data))
        limit = _BY_CHANCE / max(sum(len(levels) for _, _, levels in variables), 1) ** 0.5
        places = [
            f"{name} = {listing([levels[k]])} ({np.count_nonzero(codes == k)} rows)"
            for name, codes, levels in variables
            for k in np.flatnonzero(_chance_of_agreeing(sample, values, codes, len(levels)) < limit)
        ]
        if places:
            harm = "take the most weight, and pull" if fit.weighted else "pull"
            message = (
                f"The outcome {state} where {' and where '.join(places[:3])}. Those rows {harm} "
                "every term's coefficient towards their own effect. If they are baseline rows, or "
                "could not have had another outcome, leave them out with subset=. Otherwise cross "
                "that variable with the other terms, or report average_effect() and "
                "subgroup_effects(), which use no weights."
            )
            return [(message, BiasWarning)]
    return []


def _as_columns(covariate: Covariate) -> Array:
    """Ranks for a measurement, and an indicator for each level of anything else."""
    column = covariate.column
    if covariate.is_measured:
        ranks = rankdata(column.to_numpy(float), nan_policy="omit") / column.count()
        return np.nan_to_num(ranks - 0.5)[:, None]
    codes, levels = cols.codes_and_used_levels(column)
    if len(levels) > MOST_LEVELS:
        return np.empty((len(codes), 0))
    return (codes[:, None] == np.arange(len(levels))) - 0.5


def _pvalues(fit: Fit, blocks: list[Array], design: StudyDesign) -> Array:
    columns, ends = np.hstack(blocks), np.cumsum([0, *(one.shape[1] for one in blocks)])
    if not columns.shape[1]:
        return np.ones(len(blocks))
    scores = AddedScores.of(fit, columns.__getitem__, columns.shape[1], design)
    return np.array([scores.test(*span).pvalue for span in pairwise(ends)])


def omitted_modifiers(data: Data, fit: Fit, design: StudyDesign) -> list[Concern]:
    """Controls, and the clusters' size, along which the effect changes while the weights do too."""
    sample, regression, messages = fit.sample, fit.regression, []
    if sample.n < _ROWS_PER_COEFFICIENT * regression.n_coefficients or fit.nuisance.fault:
        return []
    in_rule = rule_covariates(data)
    controls = [one for key, one in model_covariates(data).items() if key not in in_rule]
    if controls and fit.weighted and not is_flat(regression.weights[:, None])[0]:
        pvalues = _pvalues(fit, [_as_columns(one) for one in controls], design)
        clear = [
            controls[k].name for k in np.argsort(pvalues) if pvalues[k] < _LEVEL / len(pvalues)
        ]
        if clear:
            messages.append(
                f"The effect changes with {listing(clear)}, which the rule leaves out. The weights "
                "favour patients with a low variance, so the coefficients and the test of "
                "heterogeneity may speak for them and not for all. Add it to the formula, or "
                "use results.adaptive, which does not favour them."
            )
    if regression.mixes_rows and sample.design.groups is not None:
        sizes = np.log(np.bincount(sample.design.groups))[sample.design.groups, None]
        if np.ptp(sizes) and _pvalues(fit, [sizes - sizes.mean()], design)[0] < _LEVEL:
            messages.append(
                "The cluster size is informative: the effect changes with it. A working "
                "correlation reweights the clusters by their size, so the coefficients are not "
                "those of the average row, as average_effect() is. Use groups without cov_struct, "
                "or add the size to the formula."
            )
    return [(message, BiasWarning) for message in messages]
