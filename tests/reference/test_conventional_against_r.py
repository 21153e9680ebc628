"""The conventional analyses equal R's mmrm, survival, cmprsk and metafor on public trials."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn.formula.api as sdf
from tests.reference.public_trials import TRIALS

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

MMRM, COX = (
    json.loads(Path(__file__).with_name(f"{name}.json").read_text()) for name in ("mmrm", "cox")
)
SURVIVAL = [name for name, results in COX.items() if "logrank" in results]


@cache
def repeated(name, formula="y ~ base + level", **options):
    return sdf.dlearning(formula, TRIALS[name](), "arm", groups="id", time="visit", **options).fit()


@pytest.mark.parametrize("dropout", [None, "auto"])
@pytest.mark.parametrize("name", ["antidepressant", "beat_the_blues", "milk"])
def test_the_mixed_model(name, dropout):
    results, rows = repeated(name, dropout=dropout), []
    for at in [*sorted(set(TRIALS[name]().visit)), None]:
        frame = results.average_effect(method="mmrm", at=at).summary_frame()
        rows += frame[["effect", "std_err", "ci_upper"]].to_numpy().tolist()
    (effect, error, upper), (r_effect, r_error, r_df) = np.transpose(rows), np.transpose(MMRM[name])
    assert_allclose([effect, error], [r_effect, r_error], atol=1e-5 * r_error.min())
    assert_allclose((upper - effect) / error, stats.t.isf(0.025, r_df), rtol=1e-7)


@pytest.mark.parametrize("dropout", [None, "auto"])
def test_the_published_figures_of_the_antidepressant_trial(dropout):
    results = repeated("antidepressant", "y ~ base", dropout=dropout)
    for method, published, digits in (
        ("mmrm", [-2.8018, 1.114], 4),
        ("jump_to_reference", [-2.126, 0.858], 3),
    ):
        frame = results.average_effect(method=method, at=7).summary_frame()
        assert frame[["effect", "std_err"]].round(digits).to_numpy().tolist() == [published]


@pytest.mark.parametrize("case", SURVIVAL)
def test_hazard_ratios_with_their_tests_and_medians(case):
    (name, *asked), expected = case.split("_"), COX[case]
    trial = TRIALS[name]()
    options = {
        "strata": "stratum" if "strata" in asked else None,
        "groups": "id" if "groups" in asked else None,
    }
    options |= {"sample_weight": "weight" if "weights" in asked else None, "censoring": "~ 1"}
    if name == "pbc":
        options |= (
            {"event": 2, "competing": 1} if "transplant" in asked else {"event": 1, "competing": 2}
        )
    results = sdf.dlearning(
        "time ~ x", trial, "arm", status="status", horizon=trial.time.median(), **options
    ).fit()

    def logs(frame):
        return np.transpose([np.log(frame.effect), frame.std_err])

    for method in ("ancova", "unadjusted"):
        ratios = results.average_effect("hazard_ratio", method=method)
        frame = ratios.summary_frame()
        assert_allclose(logs(frame), expected[method], atol=1e-7)
        assert_allclose(stats.chi2.isf(frame.pvalue_logrank, 1), expected["logrank"], rtol=1e-7)
    if name == "pbc":
        assert_allclose(stats.chi2.isf(frame.pvalue_gray, 1), expected["gray"], rtol=1e-7)
    else:
        medians = np.nan_to_num(np.array(expected["medians"], dtype=float), nan=np.inf)
        assert_allclose(ratios.arm_means()[["median", "ci_lower", "ci_upper"]], medians)
    levels = results.subgroup_effects(
        (trial.x > trial.x.median()).rename("high"), "hazard_ratio", method="unadjusted"
    )
    in_r = np.vstack(list(expected["levels"].values()))
    in_r[in_r[:, 1] > 1000] = np.nan  # R prints where it stopped on the way to an infinite ratio
    assert_allclose(logs(levels.summary_frame()), in_r, atol=1e-7)


@pytest.mark.parametrize("name", ["indomethacin", "pairs"])
def test_mantel_haenszel(name):
    results = sdf.dlearning("y ~ 1", TRIALS[name](), "arm", strata="stratum").fit()
    for scale, expected in zip(
        ("difference", "ratio", "odds_ratio"), COX[name]["effects"], strict=True
    ):
        row = results.average_effect(scale, method="mantel_haenszel").summary_frame().iloc[0]
        assert_allclose(
            [row.effect if scale == "difference" else np.log(row.effect), row.std_err],
            expected,
            rtol=1e-7,
        )
        assert_allclose(row.pvalue_cmh, COX[name]["cmh"], rtol=1e-6)
