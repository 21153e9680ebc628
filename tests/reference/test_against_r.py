import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdlearn.formula.api as sdf

HERE = Path(__file__).parent
R = json.loads((HERE / "results.json").read_text())
CHANCES = {2: [0.35, 0.65], 4: [0.4, 0.2, 0.2, 0.2]}
pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


def model(n_arms, scheme, formula="y ~ x1 + x2 + x3 + x4"):
    trial, arms = pd.read_csv(HERE / f"trial_{n_arms}.csv"), range(1, n_arms + 1)
    return trial, sdf.sdlearning(
        formula,
        trial,
        "arm",
        propensity=dict(zip(arms, CHANCES[n_arms], strict=True)),
        main_effect="m",
        variance={arm: f"v{arm}" for arm in arms},
        scheme=scheme,
    )


@pytest.mark.parametrize("cov_type", ["asymptotic", "HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("scheme", ["published", "efficient"])
@pytest.mark.parametrize("n_arms", [2, 4])
def test_lm_and_sandwich(n_arms, scheme, cov_type):
    trial, built = model(n_arms, scheme)
    results = built.fit(cov_type, {"groups": trial.site} if cov_type == "cluster" else None)
    expected = R[f"arms_{n_arms}"][scheme]
    for fitted in (results, results.wls):
        np.testing.assert_allclose(fitted.params, expected["coef"], rtol=1e-8)
        np.testing.assert_allclose(fitted.cov_params(), expected[cov_type], rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("case", R["glmnet"], ids=lambda case: f"{case['alpha']}-{case['L1_wt']}")
def test_glmnet(case):
    results = model(2, "published")[1].fit_regularized(case["alpha"], case["L1_wt"])
    np.testing.assert_allclose(results.params, case["coef"], atol=1e-6)


@pytest.mark.parametrize("n_arms", [2, 4])
def test_club_sandwich(n_arms):
    expected = json.loads((HERE / "clusters.json").read_text())[f"arms_{n_arms}"]
    trial, built = model(n_arms, "published", "y ~ x1 + x2")
    for kind in ("CR3", "CR2"):
        results = built.fit(kind, {"groups": trial.site.clip(upper=14 if n_arms == 2 else 19)})
        for fitted in (results, results.wls):
            np.testing.assert_allclose(fitted.cov_params(), expected[kind], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(results.pvalues, expected["pvalues"], rtol=1e-6)
    each = results.t_test(np.eye(len(results.params)))
    np.testing.assert_allclose(each.df_denom, expected["df"], rtol=1e-6)
    joint = results.test_heterogeneity()
    found = {"statistic": joint.statistic, "df": joint.df_denom, "pvalue": joint.pvalue}
    assert found == pytest.approx(expected["joint"], rel=1e-6)
