"""The map of a kernel rule, which averages its predictions over the fitted patients."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from sdlearn.analysis.fitted import Analysis
from sdlearn.data.samples.grids import covariate_values, sweep_covariate, with_values
from sdlearn.estimation.terms import best_arms
from sdlearn.exceptions import InputError
from sdlearn.options import Array
from sdlearn.report import maps
from sdlearn.report.labels import relabelled

_MAP_ROWS, _MAP_POINTS, _MAP_GRID = 100, 1_000, 25


def _side(analysis: Analysis, covariate: str, rows: Array, xname: Any) -> maps.Side:
    sweep = sweep_covariate(analysis.data, covariate)
    (label,) = relabelled([covariate], analysis.terms.names, xname)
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
    rows = data.sample.shuffled_rows()[:_MAP_POINTS]
    x, y = (_side(analysis, name, rows, xname) for name in names)
    if names[0] == names[1]:
        raise InputError("A map needs two different covariates. For one, use plot_effect().")
    designs = with_values(data, names, list(product(x.grid, y.grid)), _MAP_ROWS)
    means = np.array([terms.arm_effects(coefficients, exog).mean(axis=0) for exog in designs])
    merit = (means if analysis.maximize else -means).reshape(len(x.grid), len(y.grid), -1)
    chosen = best_arms(terms.arm_effects(coefficients, data.sample.exog[rows]), analysis.maximize)
    return maps.arm_map(x, y, merit, chosen, analysis.arm_names, ax)
