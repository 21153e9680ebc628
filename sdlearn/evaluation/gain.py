"""What is gained by treating the patients with the largest predicted benefit, on held-out rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sdlearn.evaluation.decisions import Constrained
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.evaluation.validation import quantiles_within
from sdlearn.inference.covariance import robust_estimate

SHARES = np.arange(51) / 50


def gain_curve(held_out: HeldOutPredictions, policy: Constrained, alpha: float) -> pd.DataFrame:
    """At each of `SHARES`, the mean gain over all patients against the reference, net of costs."""
    rows, scores = np.flatnonzero(held_out.evaluated), held_out.scores
    predicted = policy.gains(held_out.effects[rows])[:, 1:]
    best, folds = predicted.argmax(axis=1) + 1, held_out.fold[rows]
    gains = (scores.values[rows, best] - scores.values[rows, 0]) * (
        1 if policy.base.maximize else -1
    )
    gains -= 0 if policy.costs is None else policy.costs[best]
    # Patients who tie are treated at random, and so each in part.
    ranks, ties = quantiles_within(-predicted.max(axis=1), folds), pd.Series(folds)
    width = (
        ties.groupby([folds, ranks]).transform("size") / ties.groupby(folds).transform("size")
    ).to_numpy()
    parts = gains[:, None] * np.clip((SHARES - ranks[:, None]) / width[:, None] + 0.5, 0, 1)
    design = held_out.evaluated_design()
    means = design.shares @ parts
    covariance = design.covariance_of_sums(design.shares[:, None] * (parts - means))
    return robust_estimate(means, covariance, design, len(rows) - 1).table(
        np.eye(len(SHARES)), alpha
    )
