"""Whether differences between centres or trials have passed into a rule's slopes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from sdlearn.data.samples.design import StudyDesign, cluster_sums, recode
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sources import BY_VALUE
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import BiasWarning, Concern
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.options import Array, listing

_LEVEL = 0.002  # over all terms
_MOST_WORK = 2e8  # rows × coefficients²
_LEAST_LEVELS_FOR_SPREAD = 5
_LEAST_WITHIN, _LEAST_BETWEEN = 0.05, 0.02  # shares of a column's variance


def _mixed_columns(fit: Fit, levels: Array) -> Array:
    """Those whose slope between the levels clearly differs, and moves the fit's by an error.

    Each column's mean by level is added to the last regression in turn (Mundlak 1978).
    """
    regression, width = fit.regression, fit.terms.width
    codes = regression.codes * np.sqrt(regression.weights)[:, None]
    design = (regression.exog[:, :, None] * codes[:, None, :]).reshape(len(codes), -1)
    response, tiled = (
        regression.response * np.sqrt(regression.weights),
        np.tile(codes, design.shape[1] // width),
    )
    # Not weighted: the weights follow the arms, and with them any error in the main effect.
    means = (cluster_sums(regression.exog, levels) / np.bincount(levels)[:, None]).repeat(width, 1)
    added, bread = means[levels] * tiled, np.linalg.pinv(design.T @ design, hermitian=True)
    overlap = bread @ (design.T @ added)
    within = np.sum((design - added) ** 2, axis=0) * bread.diagonal()
    added -= design @ overlap
    sizes = np.sum(added**2, axis=0)
    tested = (within > _LEAST_WITHIN) & (sizes * bread.diagonal() > _LEAST_BETWEEN * _LEAST_WITHIN)
    if not tested.any():
        return np.empty(0, int)
    added, sizes = added[:, tested], sizes[tested]
    residuals = response - design @ (bread @ (response @ design))
    gaps = residuals @ added / sizes
    left = residuals[:, None] - added * gaps
    variances, count = np.sum((added * left) ** 2, axis=0), len(means)
    if count >= _LEAST_LEVELS_FOR_SPREAD:  # the levels' effects may differ by chance
        leverage = cluster_sums(added**2, levels) / sizes + 1 / count
        by_level = cluster_sums(added * left, levels) ** 2 / np.maximum(1 - leverage, 0.1)
        variances = np.maximum(variances, by_level.sum(axis=0))
    errors = np.sqrt(residuals**2 @ (design @ bread[:, tested]) ** 2)
    is_clear = abs(gaps) * sizes > stats.norm.isf(_LEVEL / 2 / tested.sum()) * np.sqrt(variances)
    matters = abs(gaps * overlap.diagonal()[tested]) > errors
    return np.unique(np.flatnonzero(tested)[is_clear & matters] // width)


def stacked_trials(data: Data, fit: Fit, design: StudyDesign) -> list[Concern]:
    sample, named = fit.sample, data.layout.portable.get("groups")
    if fit.penalty is not None or sample.n * fit.regression.n_coefficients**2 > _MOST_WORK:
        return []
    columns = [] if design.strata is None else [(design.strata_name, design.given_strata)]
    # The arms must be compared within a cluster, and a patient's visits are not trials.
    if design.groups is not None and sample.visits.time is None:
        own = design.groups is sample.design.groups and isinstance(named, str) and named != BY_VALUE
        if mixes_arms(replace(sample, design=design)).mean() > 0.5:
            columns.append((str(named) if own else "groups", design.groups))
    for name, levels in columns:
        if len(mixed := _mixed_columns(fit, recode(levels))):
            message = (
                f"The slope of {listing(sample.names[k] for k in mixed)} between the levels of "
                f"{name} clearly differs from its slope within them, and this fit mixes the two. "
                "Only the slope within is protected by randomisation. For a few large trials use "
                "fit_by and sdlearn.meta_analysis. For many small sites, centre the term within "
                "each site."
            )
            return [(message, BiasWarning)]
    return []
