"""A penalised fit's last regression, made ready for least squares after selection."""

from __future__ import annotations

import numpy as np

from sdlearn.estimation import regressions, scoring
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.simplex import Regression
from sdlearn.estimation.solver import Solver
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_EVENTS_PER_COEFFICIENT = 10


def relaxed(fit: Fit, rows: Array | None = None, columns: Array | None = None) -> Regression:
    """Under a link, made linear at the unpenalised estimate from these rows and columns.

    With few events that estimate is inflated or infinite, and one step from the penalised one,
    which is what the fit's own regression gives, is the better.
    """
    sample, outcome = fit.sample, fit.settings.outcome
    if outcome.link is None:
        return fit.regression
    part = sample if rows is None else sample.take(rows)
    where = "" if rows is None else "In the half of the rows that method='split' estimates from: "
    rows = np.arange(sample.n) if rows is None else rows
    columns = np.ones(len(sample.names), dtype=bool) if columns is None else columns
    fault = outcome.empty_level(part, columns)
    width = np.count_nonzero(columns) * fit.terms.width
    if not fault and outcome.informative_rows(part) < _EVENTS_PER_COEFFICIENT * width:
        return fit.regression
    fault = fault or outcome.why_infinite(part, columns)
    if not fault:
        solve = Solver(rows=rows, columns=columns)
        nuisance = scoring.converged(sample, outcome, fit.nuisance, solve)
        fault = nuisance.fault
    if fault:
        raise InputError(where + fault)
    return regressions.final_regression(sample, outcome, nuisance)
