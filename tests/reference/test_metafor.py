import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sdlearn.inference.random_effects import Pooling, joint_statistic

CASES = json.loads(Path(__file__).with_name("metafor.json").read_text())
COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "tau", "i2"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("case", CASES, ids=lambda case: str(len(case["y"])))
def test_pooling_is_metafors(case, unit):
    y, v, x = (np.array(case[name]) for name in "yvx")
    for name in filter(case.get, ("random", "common", "slope")):
        row = Pooling(y * unit, v * unit**2, name != "common", x if name == "slope" else None).row(
            0.05
        )
        found = np.nan_to_num([row[one] for one in COLUMNS]) / [unit, unit, 1, unit, unit, unit, 1]
        assert_allclose(found, case[name], rtol=1e-6, atol=1e-7)


def test_exact_trials_have_students_prediction_interval():
    y = np.array(CASES[3]["y"])
    reach = Pooling(y, np.full(8, 1e-9), True).reach(0.05)
    assert reach == pytest.approx(stats.t.isf(0.025, 7) * y.std(ddof=1) * np.sqrt(9 / 8), rel=0.005)


def test_the_joint_test_is_walds_where_the_trials_share_a_covariance():
    values, covariance = (
        np.random.default_rng(0).normal(size=(6, 2)),
        np.array([[2, 1.3], [1.3, 1]]),
    )
    mean = values.mean(axis=0)
    wald = 6 * mean @ np.linalg.solve(covariance, mean)
    assert_allclose(joint_statistic(values, [covariance] * 6, False), [wald, 2], rtol=1e-4)
