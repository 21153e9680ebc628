"""The last regression in the units of the data: its information, and statsmodels' own results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from sdlearn.estimation.fit import Fit
from sdlearn.inference.covariance import CovarianceChoice, estimate_from, model_covariance
from sdlearn.inference.few_clusters import POWERS
from sdlearn.options import Array


def information(fit: Fit) -> Array:
    """U₀ of Theorems 2 and 3."""
    covariance = model_covariance(fit.least_squares, inverse_variance=fit.weighted)
    to_standard = np.linalg.inv(fit.terms.to_original)
    return to_standard.T @ np.linalg.solve(covariance, to_standard) / fit.sample.n


def statsmodels_results(fit: Fit, index: pd.Index, name: str, choice: CovarianceChoice) -> Any:
    regression = replace(fit.regression, exog=fit.sample.exog)
    if regression.mixes_rows:
        (design, response), weights = regression.whitened(), np.ones(fit.sample.n)
    else:
        design, response, weights = regression.design(), regression.response, regression.weights
    model = WLS(
        pd.Series(response, index, name=name, copy=True),
        pd.DataFrame(design, index, fit.terms.coefficient_names),
        weights=weights.copy(),
        hasconst=False,
    )
    cov_type, options = choice.kind, {}
    if choice.kind == "asymptotic":
        cov_type = "fixed scale" if fit.weighted else "nonrobust"
    elif choice.groups is not None:
        cov_type = "cluster"
        options = {"groups": choice.groups, "use_correction": choice.use_correction}
    results = model.fit(method="qr", cov_type=cov_type, cov_kwds=options, use_t=choice.use_t)
    inner, back = results._results, fit.terms.to_original
    observed_bread = choice.kind != "asymptotic" and regression.derivatives is not None
    if choice.kind in POWERS or observed_bread:
        estimate = estimate_from(fit.least_squares, choice)
        inner.cov_params_default = back @ estimate.covariance @ back.T
    if choice.kind in POWERS:  # statsmodels has neither
        inner.cov_type = kind = choice.kind
        inner.cov_kwds["description"] = f"Standard errors are {kind}, on G - 1 degrees of freedom"
    return results
