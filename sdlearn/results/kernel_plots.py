"""The plots of a kernel rule, which average its predictions over the fitted patients."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from sdlearn.data.grids import covariate_values, spread_rows, with_values
from sdlearn.data.new_data import sweep_covariate
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.estimation.terms import best_arms
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.report import maps, plots, wording
from sdlearn.report.style import Style
from sdlearn.results.analysis import Analysis

_CURVE_ROWS, _MAP_ROWS, _MAP_POINTS = 1_000, 100, 1_000
_MAP_GRID = 25


def _label(analysis: Analysis, covariate: str, xname: Any) -> str:
    return wording.relabelled([covariate], analysis.terms.names, xname)[0]


def effect(
    analysis: Analysis,
    estimate: Estimate,
    pairs: list[tuple[int, int]],
    covariate: str,
    alpha: float,
    labels: tuple[Any, Any],
    ax: Any,
) -> Any:
    """`labels` are the user's xname and yname."""
    terms, layout, level = analysis.terms, analysis.layout, Style.read(alpha).level
    sweep, name = sweep_covariate(analysis.data, covariate), _label(analysis, covariate, labels[0])
    designs = with_values(analysis.data, [covariate], [[one] for one in sweep.grid], _CURVE_ROWS)
    means = np.array([terms.features(exog).mean(axis=0) for exog in designs])
    arms = wording.arm_names(terms.arms, layout.treatment_name)
    series = {
        f"{arms[first]} vs {arms[second]}": estimate.table(
            np.kron(means, contrast_vector(terms.n_arms, first, second)), alpha
        )
        for first, second in pairs
    }
    alone = len(pairs) == 1
    favours = wording.favours(
        arms[pairs[0][0]] if alone else "the arm named first", analysis.maximize
    )
    outcome = wording.outcome_label(layout.outcome_name, labels[1])
    axis = f"{analysis.outcome.effect_label(outcome)}\n({favours})"
    title = f"{next(iter(series)) if alone else 'Estimates'}, with {level} bands"
    if sweep.observed is None:
        levels = dict(enumerate(f"{name} = {one}" for one in sweep.grid))
        return plots.forest(series, axis, title, ax, rows=levels)
    return plots.curves(np.array(sweep.grid), series, (name, axis, title), ax, sweep.observed)


def _side(analysis: Analysis, covariate: str, rows: Array, xname: Any) -> maps.Side:
    sweep, label = sweep_covariate(analysis.data, covariate), _label(analysis, covariate, xname)
    values = covariate_values(analysis.data, covariate).iloc[rows]
    if sweep.observed is None:
        places = {level: k for k, level in enumerate(sweep.grid)}
        return maps.Side(
            label, sweep.grid, np.array([places.get(one, np.nan) for one in values]), False
        )
    grid = np.linspace(sweep.grid[0], sweep.grid[-1], _MAP_GRID).tolist()
    return maps.Side(label, grid, values.to_numpy(dtype=float), True)


def recommendation(
    analysis: Analysis, coefficients: Array, names: list[str], xname: Any, ax: Any
) -> Any:
    terms, data = analysis.terms, analysis.data
    rows = spread_rows(data.sample.n, _MAP_POINTS)
    x, y = (_side(analysis, name, rows, xname) for name in names)
    if names[0] == names[1]:
        raise InputError("A map needs two different covariates. For one, use plot_effect().")
    designs = with_values(data, names, list(product(x.grid, y.grid)), _MAP_ROWS)
    means = np.array([terms.arm_effects(coefficients, exog).mean(axis=0) for exog in designs])
    merit = (means if analysis.maximize else -means).reshape(len(x.grid), len(y.grid), -1)
    chosen = best_arms(terms.arm_effects(coefficients, data.sample.exog[rows]), analysis.maximize)
    arms = wording.arm_names(terms.arms, analysis.layout.treatment_name)
    return maps.arm_map(x, y, merit, chosen, arms, ax)
