"""What a fit says of its kind of trial and its working correlation."""

from __future__ import annotations

import numpy as np

from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.correlation import WorkingCorrelation
from sdlearn.estimation.simplex import Regression
from sdlearn.facts import Fact, Topic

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
    ends = dict.fromkeys(f"{end:.3f}" for end in (pairs.min(), pairs.max()))
    return (
        f"unstructured, {' to '.join(ends)} over {len(correlation.matrix)} visits "
        f"(shrunk {correlation.shrinkage:.0%} towards exchangeable)"
    )


def _missed_visits(regression: ClusteredRegression) -> list[Fact]:
    """Readers who know mixed models expect dropout to be allowed for, and it is not."""
    sizes = np.bincount(regression.groups)
    short = np.count_nonzero(sizes < sizes.max())
    if regression.trial != "repeated measures" or not short:
        return []
    counts = f"{short} of {len(sizes)} patients have fewer than {sizes.max()}"
    return [(Topic.VISITS, f"{counts}; this is taken not to depend on their outcomes")]


def cluster_facts(regression: Regression, cov_struct: str | None) -> list[Fact]:
    if cov_struct is None:
        return []
    if not isinstance(regression, ClusteredRegression):
        return [
            (Topic.CORRELATION, f"{cov_struct}, but no cluster has two rows to estimate it from")
        ]
    return [
        (Topic.DESIGN, f"{regression.trial} ({_TRIALS[regression.trial]})"),
        *_missed_visits(regression),
        (Topic.CORRELATION, _described(regression.correlation)),
    ]
