"""Writes DoubleML's effect on the treated and sensitivity bounds, from given predictions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def study():
    rng, n = np.random.default_rng(30), 600
    x = rng.normal(size=n)
    chance = 1 / (1 + np.exp(-0.7 * x))
    arm = 1 * (rng.random(n) < chance)
    y = x + arm * (1 + x / 2) + rng.normal(size=n)
    return pd.DataFrame({"x": x, "chance": chance, "arm": arm, "y": y})


def fitted(data):
    import sdlearn.formula.api as sdf

    return sdf.rdlearning("y ~ x", data, "arm", propensity="chance", main_effect="x").fit()


if __name__ == "__main__":
    import doubleml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    from sdlearn.results.saving import record_of

    data, found = study(), {}
    expected = record_of(fitted(data)).analysis.scores.model.expected
    given = {
        "ml_g0": expected[:, [0]],
        "ml_g1": expected[:, [1]],
        "ml_m": data[["chance"]].to_numpy(),
    }
    for target, score in (("all", "ATE"), ("treated", "ATTE")):
        rows = doubleml.DoubleMLData(data, "y", "arm", ["x"])
        model = doubleml.DoubleMLIRM(rows, DMLDummyRegressor(), DMLDummyClassifier(), score=score)
        model.fit(external_predictions={"arm": given}).sensitivity_analysis(0.05, 0.08, level=0.975)
        bounds = model.sensitivity_params
        found[target] = {
            "effect": model.coef[0],
            "std_err": model.se[0],
            "robustness_value": bounds["rv"][0],
        }
        for ours, theirs in (("bound", "theta"), ("ci", "ci")):
            found[target] |= {f"{ours}_{end}": bounds[theirs][end][0] for end in ("lower", "upper")}
    (HERE / "sensitivity.json").write_text(json.dumps(found, indent=1))
