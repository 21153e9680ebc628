"""A trial with a column of each type, and the names that the tests' formulas use."""

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

SCORES = {"I": 1, "II": 2, "III": 4}


def make_patients(n=90, seed=0):
    """`lab` and `site` have gaps. `seen` is `hour` o'clock in Tokyo."""
    rng = np.random.default_rng(seed)
    row, hour = np.arange(n), rng.integers(0, 24, n)
    days = rng.integers(0, 90, n)
    trial = pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "arm": rng.choice(["ctl", "drug"], n),
            "x": rng.normal(size=n),
            "age": rng.integers(20, 80, n),
            "stage": rng.choice(list(SCORES), n),
            "smoker": rng.random(n) < 0.5,
            "lab": pd.Series(rng.uniform(1, 3, n)).mask(row % 5 == 1),
            "site": pd.Series(rng.choice(["north", "south"], n), dtype=object).mask(row % 4 == 2),
            "hour": hour,
            "days": days,
            "seen": pd.Timestamp("2024-03-01", tz="Asia/Tokyo")
            + pd.to_timedelta(24 * days + hour, "h"),
            "wait": pd.to_timedelta(days, "D"),
        }
    )
    return trial.assign(y=trial.y + 2 * trial.x * (trial.arm == "drug"))


def decades(age):
    return age / 10


def capped(values):
    return np.minimum(values, np.quantile(values, 0.99))


def zero_filled(values):
    return np.where(values != values, 0, values)


NAMES = {
    "np": np,
    "pd": pd,
    "SCORES": SCORES,
    "decades": decades,
    "capped": capped,
    "zero_filled": zero_filled,
}


def model(formula, data, names=None, **options):
    return sdf.dlearning(formula, data, "arm", eval_env=NAMES | (names or {}), **options)


def fit(formula, data, names=None, **options):
    return model(formula, data, names, **options).fit()
