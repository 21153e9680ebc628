"""Simulated trials whose rows are correlated within clusters."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

STRUCTURES = ("exchangeable", "ar1", "unstructured")
WEEKS = np.array([0.0, 1.0, 3.0, 4.0])
SLOPES = (0.7, -0.5, 0.3)  # of each arm's log standard deviation
EFFECT = np.array([0.5, 1.0, -0.5])


def _arms(dealing, n, n_arms, level, rng):
    """Arms and their probabilities, n × 4 (× K). The last arm is twice as likely as another."""
    block = np.array([*range(n_arms), n_arms - 1])
    chances = np.broadcast_to(np.bincount(block) / len(block), (n, 4, n_arms))
    if dealing == "clusters":
        return rng.choice(block, (n, 1)).repeat(4, axis=1), chances
    if dealing == "rows":
        return rng.choice(block, (n, 4)), chances
    if dealing == "blocks":
        return rng.permuted(np.tile(block, (n, 2, 1)), axis=2).reshape(n, -1)[:, :4], chances
    if dealing == "sequences":  # ABAB twice as often as BABA
        first = rng.random((n, 1)) < 2 / 3
        chance = np.tile([2 / 3, 1 / 3], (n, 2))
        return (first + np.arange(4)) % 2, np.stack([1 - chance, chance], axis=2)
    by_cluster = dealing == "confounded clusters"
    score = 3 * level.mean(axis=1, keepdims=True).repeat(4, axis=1) if by_cluster else 1.5 * level
    chance = 1 / (1 + np.exp(-0.7 - score))
    arm = rng.random((n, 1 if by_cluster else 4)) < chance
    return arm.astype(int), np.stack([1 - chance, chance], axis=2)


def make_visits(dealing="clusters", n=60, n_arms=2, correlation=None, attended=0.85, seed=0):
    """Arm k's effect is k·(0.5 + x1 - 0.5·z). m, p0, p1, ... and v0, v1, ... are the truth."""
    rng = np.random.default_rng(seed)
    x1, x2, z = rng.uniform(-1, 1, (3, n, 4))
    z = z[:, :1].repeat(4, axis=1)
    arm, chances = _arms(dealing, n, n_arms, x2, rng)
    matrix = 0.6 + 0.4 * np.eye(4) if correlation is None else correlation
    noise = rng.normal(size=(n, 4)) @ np.linalg.cholesky(matrix).T
    # The arms' variances differ in shape, which is what row-wise centring cannot bear.
    spread = np.stack([np.exp(0.4 * k + SLOPES[k] * x2) for k in range(n_arms)], axis=2)
    columns = {"x1": x1, "x2": x2, "z": z, "arm": arm, "noise": noise}
    columns |= {"id": np.arange(n).repeat(4), "week": np.tile(WEEKS, n)}
    for k in range(n_arms):
        columns |= {f"p{k}": chances[..., k], f"v{k}": spread[..., k] ** 2}
    trial = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    trial["m"] = 1 + 3 * trial.x2 + trial.x1 + trial.z + (trial.week == 1)
    effect = (trial.arm - (n_arms - 1) / 2) * (0.5 + trial.x1 - 0.5 * trial.z)
    trial["y"] = trial.m + effect + (np.choose(arm, spread.transpose(2, 0, 1)) * noise).ravel()
    return trial[rng.random(len(trial)) < attended].reset_index(drop=True)


def by_arm(trial, letter):
    return {k: f"{letter}{k}" for k in range(trial.arm.max() + 1)}


def clustered_model(trial, cov_struct="exchangeable", formula="y ~ x1 + z", **options):
    """With the true main effect and variance, unless others are given."""
    known = {"main_effect": "m", "variance": by_arm(trial, "v"), "groups": "id", "repeats": 1}
    if cov_struct in ("ar1", "unstructured"):
        known["time"] = "week"
    return sdf.sdlearning(formula, trial, "arm", cov_struct=cov_struct, **known | options)
