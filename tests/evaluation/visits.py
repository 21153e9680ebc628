"""A trial with four visits, in which arm b's patients leave when they do badly."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

WEEKS = (2, 4, 8, 12)


def visits_trial(n=200, arms="ab", seed=0, leaving=1.0):
    """At week w arm k gains k * w / 6, and half as much again among men. ``full`` lacks nothing."""
    rng = np.random.default_rng(seed)
    arm, base, male = rng.integers(0, len(arms), n), rng.normal(size=n), rng.integers(0, 2, n)
    noise = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)).cumsum(axis=1) / 2) * [
        1,
        1.2,
        1.5,
        2,
    ]
    weeks = np.array(WEEKS)
    full = (
        10
        - weeks
        + np.outer(base, [1, 0.8, 0.5, 0.2])
        + np.outer(arm * (0.8 + 0.4 * male), weeks / 6)
        + noise
    )
    leaves = rng.random((n, 3)) < leaving * np.where(
        (arm[:, None] == 1) & (noise[:, :3] < 0), 0.4, 0.05
    )
    seen = np.column_stack([np.ones(n, bool), ~leaves.cumsum(axis=1).astype(bool)])
    patients = pd.DataFrame(
        {"id": range(n), "arm": np.array([*arms])[arm], "base": base, "male": male}
    )
    rows = patients.loc[patients.index.repeat(4)].reset_index(drop=True)
    return rows.assign(
        week=np.tile(weeks, n), full=full.ravel(), y=np.where(seen, full, np.nan).ravel()
    )


def fitted(trial, formula="y ~ base", **options):
    return sdf.dlearning(formula, trial, "arm", **{"groups": "id", "time": "week"} | options).fit()
