"""EconML and DoubleML on the data sets of `benchmarks.coverage`.

"Given good learners" means quadratic ridge regression, which contains the true main effect, and
logistic regression. The defaults are slow, so they get a tenth of the runs.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from benchmarks import harness
from benchmarks.designs import CORE, Trial


def _quadratic() -> Any:
    return make_pipeline(PolynomialFeatures(2), RidgeCV(np.geomspace(0.01, 100, 9)))


def _frame(estimates: Any, lower: Any, upper: Any) -> pd.DataFrame:
    return pd.DataFrame({"coef": estimates, "ci_lower": lower, "ci_upper": upper})


def _linear_dml(trial: Trial, **learners: Any) -> pd.DataFrame:
    from econml.dml import LinearDML

    fitted = LinearDML(discrete_treatment=True, random_state=0, **learners)
    fitted.fit(trial.outcome, trial.arm, X=trial.exog[:, 1:])
    intercepts = [fitted.intercept_, *fitted.intercept__interval(alpha=0.05)]
    slopes = [fitted.coef_, *fitted.coef__interval(alpha=0.05)]
    return _frame(
        *(
            np.column_stack([np.ravel(a), np.atleast_2d(b)]).ravel()
            for a, b in zip(intercepts, slopes, strict=True)
        )
    )


def _linear_dr(trial: Trial, **learners: Any) -> pd.DataFrame:
    from econml.dr import LinearDRLearner

    fitted = LinearDRLearner(random_state=0, **learners)
    fitted.fit(trial.outcome, trial.arm, X=trial.exog[:, 1:])
    frames = []
    for arm in range(1, trial.variance.shape[1]):
        intercept = [fitted.intercept_(arm), *fitted.intercept__interval(arm, alpha=0.05)]
        slopes = [fitted.coef_(arm), *fitted.coef__interval(arm, alpha=0.05)]
        frames.append(_frame(*(np.append(a, b) for a, b in zip(intercept, slopes, strict=True))))
    return pd.concat(frames, ignore_index=True)


def _double_ml(trial: Trial) -> pd.DataFrame:
    from doubleml import DoubleMLData, DoubleMLPLR

    np.random.seed(0)  # DoubleML draws its folds from the global generator
    data = DoubleMLData.from_arrays(trial.exog[:, 1:], trial.outcome, trial.arm)
    fitted = DoubleMLPLR(data, _quadratic(), LogisticRegression(C=100)).fit()
    table = fitted.cate(pd.DataFrame(trial.exog)).summary
    return _frame(*(table[column].to_numpy() for column in ("coef", "[0.025", "0.975]")))


def _records(trial: Trial, tables: dict[str, pd.DataFrame]) -> list[harness.Record]:
    oracle = np.mean(trial.oracle_error() ** 2)
    return [
        {
            "method": method,
            "covered": harness.covers(table, trial.truth),
            "error": np.mean((table.coef - trial.truth) ** 2),
            "oracle_error": oracle,
        }
        for method, table in tables.items()
    ]


def with_good_learners(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial, logistic = CORE[case].draw(rng, 1_000), LogisticRegression(C=100)
    tables = {
        "LinearDML, good learners": _linear_dml(
            trial, model_y=_quadratic(), model_t=logistic, cv=5
        ),
        "LinearDRLearner, good learners": _linear_dr(
            trial, model_regression=_quadratic(), model_propensity=logistic, cv=5
        ),
    }
    if trial.variance.shape[1] == 2:
        tables["DoubleML PLR, good learners"] = _double_ml(trial)
    return _records(trial, tables)


def on_defaults(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = CORE[case].draw(rng, 1_000)
    tables = {
        "LinearDML, defaults": _linear_dml(trial),
        "LinearDRLearner, defaults": _linear_dr(trial),
    }
    return _records(trial, tables)


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500)
    fewer = argparse.Namespace(**vars(options) | {"runs": max(options.runs // 10, 2)})
    found = pd.concat(
        [
            harness.repeat("peers_good", with_good_learners, list(CORE), options),
            harness.repeat("peers_defaults", on_defaults, list(CORE), fewer),
        ]
    )
    rows = [
        {"design": case, "method": method, "runs": len(runs)}
        | harness.coverage(harness.stacked(runs, "covered"), "coverage")
        | harness.ratio(runs.error, runs.oracle_error, "over_oracle")
        for (case, method), runs in found.groupby(["case", "method"], sort=False)
    ]
    harness.publish("peers", pd.DataFrame(rows), options)
