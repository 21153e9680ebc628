"""What a fit says of its kind of trial and its working correlation."""

from __future__ import annotations

import numpy as np

from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.correlation import WorkingCorrelation
from sdlearn.estimation.simplex import Regression

_TRIALS = {
    "cluster-randomised": "one arm per cluster",
    "repeated measures": "one arm per patient",
    "multi-centre": "arms mixed within a cluster",
    "crossover": "arms balanced within a patient or matched set",
}


def _described(correlation: WorkingCorrelation) -> str:
    if correlation.structure == "exchangeable":
        return f"exchangeable, {correlation.value:.3f}"
    if correlation.matrix is None:
        text = f"AR(1), {correlation.per_unit:.3f} at one unit of time"
        if correlation.step == 1:
            return text
        return f"{text} and {correlation.value:.3f} at the usual gap of {correlation.step:.4g}"
    pairs = correlation.matrix[np.triu_indices(len(correlation.matrix), 1)]
    return (
        f"unstructured, {pairs.min():.3f} to {pairs.max():.3f} over {len(correlation.matrix)} "
        f"visits (shrunk {correlation.shrinkage:.0%} towards exchangeable)"
    )


def cluster_facts(regression: Regression, cov_struct: str | None) -> list[tuple[str, str]]:
    if cov_struct is None:
        return []
    if not isinstance(regression, ClusteredRegression):
        return [("Correlation", f"{cov_struct}, but no cluster has two rows to estimate it from")]
    return [
        ("Design", f"{regression.trial} ({_TRIALS[regression.trial]})"),
        ("Correlation", _described(regression.correlation)),
    ]
