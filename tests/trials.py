"""Small simulated trials, and a quick way to fit them."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

QUICK = {"main_effect": "~ x1 + x2", "variance": "~ x2"}


def make_trial(n=240, arms="ab", seed=0, shares=None, arm_variance=None, noise_columns=0):
    """Arm k's effect against the first is k * (0.5 + x1). m and v are the true nuisance values."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, 3))
    code = rng.choice(len(arms), n, p=shares)
    trial = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    trial["arm"] = [arms[k] for k in code]
    trial["sex"] = rng.choice(["f", "m"], n)
    trial["site"] = rng.integers(0, 40, n)
    trial["m"] = 3 + 2 * trial.x1 + trial.x2
    trial["v"] = np.exp(2 * trial.x2) / 2
    spread = np.sqrt(trial.v * (1 if arm_variance is None else np.array(arm_variance)[code]))
    effect = (code - (len(arms) - 1) / 2) * (0.5 + trial.x1)
    trial["y"] = trial.m + effect + spread * rng.normal(size=n)
    names = [f"z{j}" for j in range(noise_columns)]
    return trial.join(pd.DataFrame(rng.normal(size=(n, noise_columns)), columns=names))


def quick_model(data, formula="y ~ x1 + x2", treatment="arm", **options):
    return sdf.sdlearning(formula, data, treatment, **{"eval_env": 1, **QUICK, **options})


def known_model(data, formula="y ~ x1 + x2", **options):
    return quick_model(
        data, formula, **{"main_effect": "m", "variance": "v", "eval_env": 2, **options}
    )


def design(trial, *columns):
    return trial[list(columns)].assign(const=1.0)[["const", *columns]]


def wide_formula(trial):
    return "y ~ " + " + ".join(name for name in trial if name[0] in "xz")
