"""Several trials. The older have larger effects, though within a trial age changes nothing."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

QUICK = {"main_effect": "~ age + marker", "variance": "~ marker", "repeats": 1, "cv": 3}


def programme(count=6, seed=0, arms="ab", size=200, by_age=0.1):
    """Arm k's effect is k * (1 + by_age * (the trial's mean age - 60) + marker / 2)."""
    rng, trials = np.random.default_rng(seed), []
    for k, mean in enumerate(np.linspace(50, 70, count)):
        n = size + 20 * k
        arm, marker, age = rng.integers(0, len(arms), n), rng.normal(size=n), rng.normal(mean, 6, n)
        effect = 1 + by_age * (mean - 60) + marker / 2 + rng.normal(0, 0.15)
        y = k + age / 20 + marker + arm * effect + np.exp(marker / 2) * rng.normal(size=n)
        columns = {"trial": f"T{k}", "arm": np.array([*arms])[arm], "age": age, "marker": marker}
        columns |= {"sex": rng.choice([*"FM"], n), "stage": rng.choice(["I", "II", "III"], n)}
        trials.append(pd.DataFrame(columns | {"y": y}))
    return pd.concat(trials, ignore_index=True)


def model_of(patients, formula="y ~ age + marker", **options):
    return sdf.sdlearning(formula, patients, "arm", **QUICK | options)
