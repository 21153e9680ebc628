"""The overlap target and simultaneous intervals, against R's sandwich, survey and multcomp."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn.formula.api as sdf

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
HERE = Path(__file__).parent
R = json.loads((HERE / "analyses.json").read_text())
TWO, FOUR = (pd.read_csv(HERE / f"trial_{k}.csv") for k in (2, 4))
FOLD = TWO.index % 4
FOLDS = [(np.flatnonzero(k != FOLD), np.flatnonzero(k == FOLD)) for k in range(4)]


def overlap_effect(trial, propensity):
    model = sdf.rdlearning(
        "y ~ x1", trial, "arm", main_effect="~ x1 + x2", propensity=propensity, cv=FOLDS
    )
    return model.fit().average_effect(target="overlap").summary_frame()


def test_overlap_under_an_estimated_propensity_is_robinsons_regression():
    found = overlap_effect(TWO, "~ x2 + x3")
    assert_allclose(found.effect, R["robinson"]["effect"], rtol=1e-3)
    assert_allclose(found.std_err, R["robinson"]["se"], rtol=1e-3)


def test_overlap_under_known_propensities_is_a_surveys_weighted_mean():
    odds = np.exp(np.outer(FOUR.x2, [0, 1, -1, 2]))
    found = overlap_effect(FOUR, odds / odds.sum(axis=1, keepdims=True))
    assert_allclose(found.effect, R["known"]["effect"], rtol=1e-7)
    # survey divides by n - 1.
    assert_allclose(found.std_err * np.sqrt(160 / 159), R["known"]["se"], rtol=1e-7)


def test_the_band_of_who_benefits_is_multcomps():
    trial = TWO.assign(band=(TWO.x2 * 2).round() / 2)
    results = sdf.dlearning("y ~ band + x3", trial, "arm", propensity=0.5).fit("HC3", use_t=False)
    patients = pd.DataFrame({name: R["band"][name] for name in ("band", "x3")})
    found = results.who_benefits(patients, alpha=0.1).summary_frame()
    effect, lower, upper = np.transpose(R["band"]["interval"])
    assert_allclose(found.effect, effect, rtol=1e-8)
    # Both integrate numerically.
    assert_allclose(found.effect - found.ci_lower, effect - lower, rtol=3e-3)
    assert_allclose(found.ci_upper - found.effect, upper - effect, rtol=3e-3)


def test_joint_subgroups_are_multiple_marginal_models():
    results = sdf.dlearning("y ~ 1", FOUR, "arm").fit()
    found = results.subgroup_effects(
        [FOUR.x3, FOUR.x1 > 50], joint=True, method="unadjusted"
    ).summary_frame(alpha=0.1)
    lower, upper = np.transpose(R["joint"]["interval"])
    assert_allclose(found.pvalue, R["joint"]["pvalue"], atol=3e-4)  # nearly Welch's df
    assert_allclose(found.ci_upper - found.ci_lower, upper - lower, rtol=4e-3)
    assert_allclose(found.pvalue_adj, R["joint"]["pvalue_adj"], atol=4e-3)
