"""Small trials of the kinds that a statistician meets, and short ways to fit them."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf


def fit(formula, data, **options):
    quick = {"repeats": 1, "main_effect": "~ x", "variance": None}
    return sdf.sdlearning(formula, data, "arm", eval_env=1, **quick | options).fit()


def average(results, *scale, **options):
    return results.average_effect(*scale, **options).summary_frame().iloc[0]


def measured(n=600, seed=0):
    """The effect is 1 + x."""
    rng = np.random.default_rng([11, seed])
    trial = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(0, 2, n)})
    return trial.assign(y=trial.x + trial.arm * (1 + trial.x) + rng.normal(size=n))


def followed(n=600, seed=0):
    """Whole days `t` to death or censoring, with a hazard ratio of exp(-0.5)."""
    rng, trial = np.random.default_rng([12, seed]), measured(n, seed)
    death = rng.exponential(350 * np.exp(0.4 * trial.x + 0.5 * trial.arm))
    end = rng.uniform(60, 1000, n)
    return trial.assign(t=np.ceil(np.minimum(death, end)), died=1 * (death <= end))


def by_visit(weeks=(2, 4, 8, 12), n=200, seed=0):
    """A change from baseline, on which the effect is 1 + x/2 at every visit."""
    rng = np.random.default_rng([13, seed])
    trial = measured(n, seed).assign(id=np.arange(n), own=rng.normal(size=n))
    trial = trial.merge(pd.DataFrame({"week": weeks}), how="cross")
    change = trial.arm * (1 + trial.x / 2) + 0.7 * (trial.own + rng.normal(size=len(trial)))
    return trial.assign(y=change, visit="Week " + trial.week.astype(str))


def multi_centre(n_centres=40, size=80, seed=0):
    """No effect. Every other centre has better outcomes, and treats four patients in five."""
    rng, centre = np.random.default_rng([14, seed]), np.repeat(np.arange(n_centres), size)
    trial = pd.DataFrame({"centre": centre, "x": rng.normal(size=len(centre))})
    trial["arm"] = 1 * (rng.random(len(centre)) < 0.4 + 0.4 * (centre % 2))
    level = 1.5 * (centre % 2) + 0.3 * rng.normal(size=n_centres)[centre]
    return trial.assign(y=level + trial.x + rng.normal(size=len(centre)))
