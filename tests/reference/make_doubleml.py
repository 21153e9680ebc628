"""Writes DoubleML's average effects beside this script: python -m tests.reference.make_doubleml"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf

HERE = Path(__file__).parent
COVARIATES = ["x1", "x2", "x3", "x4"]
TERMS = " + ".join(COVARIATES)


def trial():
    """The arms are taken as given: the chances need only be the same for both packages."""
    frame = pd.read_csv(HERE / "trial_2.csv")
    return frame.assign(arm=frame.arm - 1, chance=0.65 + 0.1 * np.tanh(frame.x1))


def folds(n):
    part = np.arange(n) % 4
    return [(np.flatnonzero(part != k), np.flatnonzero(part == k)) for k in range(4)]


def fit(frame, main_effect):
    options = {"propensity": "chance", "main_effect": main_effect, "cv": folds(len(frame))}
    return sdf.rdlearning(f"y ~ {TERMS}", frame, "arm", **options).fit()


def main():
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    frame, found = trial(), {"version": doubleml.__version__}
    half = fit(frame, "m").predict() / 2
    known = {"ml_g0": frame.m - half, "ml_g1": frame.m + half}
    for name, given in (("known", known), ("cross_fitted", {})):
        data = doubleml.DoubleMLData(frame, "y", "arm", COVARIATES)
        model = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression())
        model.set_sample_splitting(folds(len(frame)))
        columns = {
            key: one.to_numpy()[:, None] for key, one in (given | {"ml_m": frame.chance}).items()
        }
        found[name] = model.fit(external_predictions={"arm": columns}).summary.iloc[0].tolist()
    (HERE / "doubleml.json").write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    main()
