"""The working correlation of a fit, as users see it."""

from __future__ import annotations

import pandas as pd

from sdlearn.data.visits import visit_names
from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.fit import Fit


def fitted_correlation(fit: Fit) -> float | pd.DataFrame | None:
    if not isinstance(fit.regression, ClusteredRegression):
        return None
    correlation = fit.regression.correlation
    if correlation.visits is None:
        return correlation.per_unit
    names = visit_names(fit.sample, correlation.visits)
    return pd.DataFrame(correlation.matrix, names, names, copy=True)
