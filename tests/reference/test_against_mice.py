"""Against the stored output of R's mice, and of DoubleML."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.inference.pooling import Imputed, pooled_f_test
from tests.reference import make_doubleml

HERE = Path(__file__).parent
MICE = json.loads((HERE / "mice.json").read_text())
DOUBLEML = json.loads((HERE / "doubleml.json").read_text())
NUMBERS = ["std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def pooled():
    versions = pd.read_csv(HERE / "imputed.csv").groupby("imputation")
    return sdlearn.pool(
        sdf.dlearning("y ~ x1 + x2", rows, "arm").fit("asymptotic") for _, rows in versions
    )


def test_coefficients(pooled):
    expected = pd.DataFrame(MICE["table"])
    columns = ["estimate", "std.error", "statistic", "p.value", "2.5 %", "97.5 %"]
    for results in (pooled, pooled.contrast(1)):
        found = results.summary_frame()[["coef", *NUMBERS]]
        np.testing.assert_allclose(found, expected[columns], rtol=1e-8)
    np.testing.assert_allclose(pooled.missing_information.df, expected.df, rtol=1e-8)
    np.testing.assert_allclose(pooled.missing_information.fmi, MICE["fmi"], rtol=1e-8)


def test_joint_test(pooled):
    """mice's denominator is that for unlimited complete data, and ours is bounded by the rows."""
    expected, test = MICE["joint"], pooled.wald_test(np.eye(len(pooled.params))[1:])
    assert test.statistic == pytest.approx(expected["statistic"], rel=1e-8)
    assert test.df_denom < min(expected["df"], pooled.df_resid)
    spread = expected["increase"] * 2 * 5 / (1 + 1 / 6)
    assert pooled_f_test(1.0, spread, 2, 6, np.inf)[2] == pytest.approx(expected["df"], rel=1e-8)


@pytest.mark.parametrize(("size", "complete"), [("small", 12), ("large", np.inf)])
def test_one_number(size, complete):
    expected = MICE["scalar"][size]
    imputed = Imputed(np.array(expected["qhat"])[:, None], np.array([[np.mean(expected["u"])]]))
    found = imputed.mean[0], imputed.total[0, 0], imputed.df(np.eye(1), complete)[0]
    assert found == pytest.approx([expected[key] for key in ("qbar", "t", "df")], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "main_effect"), [("known", "m"), ("cross_fitted", f"~ {make_doubleml.TERMS}")]
)
def test_average_effect_agrees_with_doubleml(name, main_effect):
    found = make_doubleml.fit(make_doubleml.trial(), main_effect).average_effect().summary_frame()
    np.testing.assert_allclose(found[["effect", *NUMBERS]].iloc[0], DOUBLEML[name], rtol=1e-8)
