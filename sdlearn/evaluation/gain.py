"""What is gained by treating the patients with the largest predicted benefit, on held-out rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sdlearn.evaluation.decisions import Constrained
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.inference.covariance import robust_estimate

SHARES = np.arange(51) / 50


def gain_curve(held_out: HeldOutPredictions, policy: Constrained, alpha: float) -> pd.DataFrame:
    """At each of `SHARES`, the mean gain over all patients against the reference, net of costs."""
    rows, design = np.flatnonzero(held_out.evaluated), held_out.evaluated_design()
    predicted, values = policy.gains(held_out.effects[rows])[:, 1:], held_out.scores.values
    best, sign = predicted.argmax(axis=1) + 1, 1 if policy.base.maximize else -1
    gains = sign * (values[rows, best] - values[rows, 0])
    gains -= 0 if policy.costs is None else policy.costs[best]
    parts = np.empty((len(rows), len(SHARES)))
    for fold in np.unique(held_out.fold[rows]):
        own = held_out.fold[rows] == fold
        tie = np.unique(-predicted[own].max(axis=1), return_inverse=True)[1]
        sizes = np.bincount(tie, design.take(own).shares)[:, None]
        # Patients who tie are treated at random, and so each in part.
        treated = np.clip((SHARES - sizes.cumsum(axis=0)) / sizes + 1, 0, 1)
        parts[own] = gains[own, None] * treated[tie]
    means = design.shares @ parts
    covariance = design.covariance_of_sums(design.shares[:, None] * (parts - means))
    estimate = robust_estimate(means, covariance, design, len(rows) - 1)
    return estimate.table(np.eye(len(SHARES)), alpha)
