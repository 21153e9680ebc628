"""A fitted rule restated in the user's own units: as cut points, or as a score."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import MISSING, label_array
from sdlearn.data.samples.new_data import Patients
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import Covariate, rule_covariates
from sdlearn.estimation.terms import Terms, best_arms
from sdlearn.evaluation.policy import Rule
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_MOST_CASES = 12
_MOST_CUTS = 4
_GRID = 64
_LEAST_DIGITS, _MOST_DIGITS = 3, 8


@dataclass(frozen=True)
class Case:
    """One line of a rule that is stated as cut points.

    Among the patients with these `levels`, the best arm below, between and above the `cuts`.
    """

    levels: tuple[tuple[str, Any], ...]
    covariate: str | None
    cuts: tuple[float, ...]
    arms: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class LinearScore:
    """A rule that is stated as a weighted sum.

    Each arm but the reference has `constant` plus `weights` times the `names`. `digits` significant
    ones give every fitted patient the same arm as the exact rule.
    """

    names: tuple[str, ...]
    weights: Array
    constant: Array
    digits: int = 4


def rounded(values: Any, digits: int) -> Array:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"), otypes=[float])(values)


def _fewest_digits(agrees: Callable[[int], bool]) -> int | None:
    return next(filter(agrees, range(_LEAST_DIGITS, _MOST_DIGITS + 1)), None)


def used_covariates(data: Data, used: Array | None) -> dict[Hashable, Covariate]:
    """Those behind the `used` columns of the rule; or all of them."""
    covariates = rule_covariates(data)
    if used is None:
        return covariates
    terms = set(itertools.compress(data.sample.terms, used))
    if data.layout.rule is None:
        return {key: one for key, one in covariates.items() if one.name in terms}
    text = " ".join(terms)
    return {
        key: one
        for key, one in covariates.items()
        if re.search(rf"(?<!\w){re.escape(one.name)}(?!\w)", text)
    }


def _as_covariate(column: Array, term: str, covariates: Sequence[Covariate]) -> Any:
    """The covariate of which this column is a + b·x, as under ``center``, with x, a and b."""
    for one in covariates:
        if one.name in term and one.column.dtype.kind in "fi" and not one.is_factor:
            values = one.column.to_numpy(dtype=float)
            if np.isnan(values).any() or len(np.unique(values[:1000])) < 3:
                continue
            centred = values - values.mean()
            slope = centred @ column / (centred @ centred)
            if abs(column - column.mean() - slope * centred).max() < 1e-9 * np.ptp(column):
                return one.name, values, column.mean() - slope * values.mean(), slope
    return None


def score_of(
    terms: Terms,
    coefficients: Array,
    maximize: bool,
    data: Data | None,
    choice: Array | None,
    hurdles: Array,
) -> LinearScore:
    """Without the `data`, the rule's columns stay as the formula wrote them.

    Each arm's constant is net of the gain that it must pass, in `hurdles`.
    """
    weights, position = terms.contrasts(coefficients), terms.scaling.constant
    kept = [k for k in np.flatnonzero(weights.any(axis=1)) if k != position]
    constant = 0.0 + hurdles[1:] * (-1 if maximize else 1)
    if position is not None:
        constant += weights[position] * terms.scaling.scale[position]
    names, weights = [terms.names[k] for k in kept], weights[kept]
    if data is None or choice is None:
        return LinearScore(tuple(names), weights, constant, _MOST_DIGITS // 2 + 1)
    values, covariates = data.sample.exog[:, kept], rule_covariates(data)
    for k, name in enumerate(names):
        derived = name not in covariates and data.layout.rule is not None
        if derived and (original := _as_covariate(values[:, k], name, list(covariates.values()))):
            names[k], values[:, k], shift, slope = original
            constant += shift * weights[k]
            weights[k] *= slope

    def agrees(digits: int) -> bool:
        scores = values @ rounded(weights, digits) + rounded(constant, digits)
        chosen = best_arms(np.column_stack([np.zeros(len(values)), scores]), maximize)
        return bool(np.array_equal(chosen, choice))

    return LinearScore(tuple(names), weights, constant, _fewest_digits(agrees) or _MOST_DIGITS)


def _design(data: Data, values: dict[Hashable, Any], size: int) -> Array:
    """The rule's columns for copies of the first patient, with some covariates replaced."""
    rule, first = data.layout.rule, np.zeros(size, dtype=int)
    if rule is None:
        exog, labels = data.sample.exog[first], list(data.layout.exog_labels or data.sample.names)
        for key, column in values.items():
            exog[:, labels.index(key)] = column
        return exog
    columns = dict(cols.take(rule.columns, first))
    for key, column in values.items():
        if column[0] is MISSING:  # a patient's own missing value has the column's type
            lacking = first + cols.is_missing(rule.columns[key]).argmax()
            columns |= cols.take({key: rule.columns[key]}, lacking)
        else:
            columns[key] = cols.normalise(pd.Series(label_array(list(column))), str(key))
    return rule.new_matrix(columns, size)


def _cuts(arms_at: Callable[[Array], Array], observed: Array) -> tuple[Array, Array]:
    """Where the best arm changes within the observed range, and the arm in each stretch."""
    even = np.linspace(observed.min(), observed.max(), _GRID)
    grid = np.unique(np.concatenate([even, np.quantile(observed, np.linspace(0, 1, _GRID))]))
    for _ in range(6):  # each round narrows every change of arm 32 times
        arms = arms_at(grid)
        changes = np.flatnonzero(np.diff(arms))
        cuts, stretches = (grid[changes] + grid[changes + 1]) / 2, arms[[0, *(changes + 1)]]
        if not 0 < len(changes) <= _MOST_CUTS:
            break
        grid = np.linspace(grid[changes], grid[changes + 1], 33).T.ravel()
    return cuts, stretches


def _case(
    data: Data, policy: Rule, fixed: dict[Hashable, Any], key: Hashable | None, observed: Array
) -> tuple[Array, Array]:
    def arms_at(grid: Array) -> Array:
        values: dict[Hashable, Any] = {name: [level] * len(grid) for name, level in fixed.items()}
        exog = _design(data, values | ({} if key is None else {key: grid}), len(grid))
        return policy.recommend(Patients(exog, pd.RangeIndex(len(grid)), np.ones(len(grid), bool)))

    return (np.empty(0), arms_at(np.zeros(1))) if key is None else _cuts(arms_at, observed)


def cases_of(
    data: Data, covariates: dict[Hashable, Covariate], policy: Rule, choice: Array
) -> tuple[Case, ...]:
    """The rule as cut points, if it has one measured covariate at most, and few other levels.

    They are given only if they send every fitted patient to the arm in `choice`.
    """
    measured = [key for key, one in covariates.items() if one.is_measured]
    if len(measured) > 1:
        return ()
    key = measured[0] if measured else None
    observed = np.zeros(len(choice)) if key is None else covariates[key].column.to_numpy(float)
    known = ~np.isnan(observed)
    coded = {name: _with_missing(one) for name, one in covariates.items() if name != key}
    if key is not None:  # it is either measured, which needs no mention, or missing
        coded[key] = 1 * ~known, [None, MISSING][: 1 + (not known.all())]
    if np.prod([float(len(levels)) for _, levels in coded.values()]) > _MOST_CASES:
        return ()
    cases = []
    for codes in itertools.product(*(range(len(levels)) for _, levels in coded.values())):
        fixed: dict[Hashable, Any] = {}
        rows = np.ones(len(choice), dtype=bool)
        for (name, (own, levels)), code in zip(coded.items(), codes, strict=True):
            rows = rows & (own == code)
            fixed |= {} if levels[code] is None else {name: levels[code]}
        along = None if key in fixed else key
        try:
            cuts, arms = _case(data, policy, fixed, along, observed[known])
        except InputError:  # a term has no value between the observed ones
            return ()
        short = _shortened(cuts, arms, np.where(known, observed, observed[known][0]), rows, choice)
        if short is None or len(cuts) > _MOST_CUTS:
            return ()
        levels_named = tuple((covariates[name].name, level) for name, level in fixed.items())
        name = None if along is None else covariates[along].name
        cases.append(Case(levels_named, name, tuple(short.tolist()), tuple(arms.tolist())))
    return _merged(cases)


def _with_missing(covariate: Covariate) -> tuple[Array, list[Any]]:
    codes, levels = cols.codes_and_shown_levels(covariate.column)
    return np.where(codes < 0, len(levels), codes), [*levels, *[MISSING] * bool(codes.min() < 0)]


def _merged(cases: list[Case]) -> tuple[Case, ...]:
    """Without the covariates whose level changes nothing."""
    for name, _ in cases[0].levels:
        without = {
            replace(case, levels=tuple(one for one in case.levels if one[0] != name)): None
            for case in cases
        }
        if len(without) == len({case.levels for case in without}):
            cases = list(without)
    return tuple(cases)


def _shortened(
    cuts: Array, arms: Array, observed: Array, rows: Array, choice: Array
) -> Array | None:
    """The cuts with the fewest digits that still give these `rows` their arms."""
    values, reach = observed[rows], 0.002 * np.ptp(observed)
    short = []
    for k, cut in enumerate(cuts):
        # A budget puts its cut on a patient, whose arm then says on which side that one lies.
        on_it = abs(values - cut) <= 1e-6 * reach
        below = np.where(on_it, choice[rows] == arms[k], values <= cut)
        gap = values[below].max(initial=-np.inf), values[~below].min(initial=np.inf)
        short.append(_short_cut(cut, gap, reach))
    agrees = np.array_equal(arms[np.searchsorted(short, values)], choice[rows])
    return np.array(short) if agrees else None


def _short_cut(cut: float, gap: tuple[float, float], reach: float) -> float:
    """Within `reach` of the cut and in the `gap` between patients, or else the value below it."""
    low, high = gap
    for digits in range(_LEAST_DIGITS, 16):
        step = 10.0 ** (np.floor(np.log10(abs(cut) or 1)) + 1 - digits)
        for short in rounded([cut, cut - step, cut + step], digits):
            if low <= short < high and abs(short - cut) <= reach:
                return float(short)
    return float(low)
