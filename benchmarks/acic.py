"""The kernel rule on ACIC 2016, as the tables come, beside EconML's causal forest.

Error is the root mean squared error of the patients' effects. ``--runs`` is how many instances.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness


def _forest(covariates: pd.DataFrame, arm: pd.Series, outcome: pd.Series) -> np.ndarray:
    from econml.dml import CausalForestDML
    from xgboost import XGBClassifier, XGBRegressor

    settings = {"n_estimators": 200, "max_depth": 4, "learning_rate": 0.1, "n_jobs": 1}
    models = {"model_y": XGBRegressor(**settings), "model_t": XGBClassifier(**settings)}
    forest = CausalForestDML(**models, discrete_treatment=True, random_state=0, n_jobs=1)
    return forest.fit(outcome, arm, X=covariates.astype(float)).effect(covariates.astype(float))


def one_instance(case: str, _: np.random.Generator) -> list[harness.Record]:
    from causallib.datasets import load_acic16

    covariates, given = load_acic16(int(case), raw=True)
    outcome = given.y1.where(given.z == 1, given.y0)
    truth, data = (given.mu1 - given.mu0).to_numpy(), covariates.assign(y=outcome, arm=given.z)
    results = sdf.sdlearning(
        "y ~ " + " + ".join(covariates), data, "arm", propensity="auto"
    ).fit_kernel()
    bands, treated = (
        results.get_prediction().summary_frame(),
        results.average_effect(target="treated").summary_frame(),
    )
    theirs = _forest(pd.get_dummies(covariates, drop_first=True), given.z, outcome)
    return [
        {
            "error": np.sqrt(np.mean((bands["mean"] - truth) ** 2)),
            "forest_error": np.sqrt(np.mean((theirs - truth) ** 2)),
            "coverage": np.mean((bands.mean_ci_lower <= truth) & (truth <= bands.mean_ci_upper)),
            "treated_truth": truth[given.z == 1].mean(),
            **{f"treated_{name}": treated[name][0] for name in ("effect", "ci_lower", "ci_upper")},
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=10)
    cases, options.runs = [str(k + 1) for k in range(options.runs)], 1
    harness.publish(
        "acic", harness.repeat("acic", one_instance, cases, options).drop(columns="run"), options
    )
