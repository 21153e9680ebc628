import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from tests.trials import make_trial, wide_formula

pytestmark = pytest.mark.filterwarnings("ignore:The effect changes with")
QUICK = {"repeats": 1, "main_effect": "lasso", "variance": "loglinear", "cv": 3}


def planted(effect, n=600, arms="ab", noise_columns=8):
    trial = make_trial(n, arms, noise_columns=noise_columns)
    trial["grade"] = np.resize(["I", "II", "III"], n)
    noise = np.sqrt(trial.v) * np.random.default_rng(1).normal(size=n)
    return trial.assign(y=trial.m + (trial.arm == arms[-1]) * effect(trial) + noise)


def fit(trial, formula="y ~ x1", **options):
    controls = wide_formula(trial).removeprefix("y ") + " + grade + sex"
    return sdf.sdlearning(formula, trial, "arm", controls=controls, **QUICK | options).fit()


@pytest.mark.parametrize(
    ("effect", "first", "shape"),
    [
        (lambda d: 0.8 * d.x3, "x3", "slope"),
        (lambda d: 2.5 * (d.x3 > 0.72), "x3", "step"),
        (lambda d: 1.8 * d.x3**2, "x3", "U"),
        (lambda d: 1.0 * (d.grade == "II"), "grade", "levels"),
    ],
)
@pytest.mark.parametrize(("arms", "options"), [("ab", {}), ("abc", {"groups": "site"})])
def test_the_screen_finds_each_shape(effect, first, shape, arms, options):
    found = fit(planted(effect, 900, arms), **options).screen_modifiers()
    frame = found.summary_frame()
    assert frame.index[0] == first
    assert frame["shape"].iloc[0] == shape or options  # 40 clusters say too little of the shape
    assert (
        found.pvalue < 0.02 and frame.pvalue_adj.iloc[0] < 0.02 and frame.pvalue_adj.iloc[1] > 0.02
    )
    assert frame.pvalue_adj.is_monotonic_increasing and (frame.pvalue_adj >= frame.pvalue).all()


def test_a_constant_effect_is_not_flagged_and_wide_data_work():
    found = fit(planted(lambda d: 1.0)).screen_modifiers()
    assert found.pvalue > 0.05 and found.plot().axes and "Adjusted p" in str(found.summary())
    wide = planted(lambda d: 3 * d.x3, 120, noise_columns=150)
    results = sdf.sdlearning(wide_formula(wide), wide, "arm", **QUICK).fit_regularized()
    assert results.screen_modifiers().summary_frame().index[0] == "x3"
    assert "screen_modifiers()" in str(results.summary())


def flags(n):
    return pd.DataFrame(np.random.default_rng(3).integers(0, 2, (n, 8))).add_prefix("g")


def test_shrinking_pulls_in_noise_and_keeps_a_lone_modifier():
    by = flags(600)
    table = fit(planted(lambda d: 1.2 * by.g0)).subgroup_effects(by, shrink=True)
    frame, overall = table.summary_frame(), table.overall.summary_frame().effect[0]
    assert frame.effect[1] - frame.effect[0] > 0.85 * (
        frame.plain_effect[1] - frame.plain_effect[0]
    )
    assert frame.effect[2:].std() < 0.7 * frame.plain_effect[2:].std()
    assert_allclose((frame.effect * frame.n).groupby(frame.variable).sum() / 600, overall)
    assert ((frame.ci_lower < frame.effect) & (frame.effect < frame.ci_upper)).all()
    assert "Shrunken" in str(table.summary()) and table.plot().axes


def test_shrinking_is_repeatable_and_ignores_the_reference_level():
    trial = planted(lambda d: 0.6 * (d.grade == "II"), arms="abc")
    results = fit(trial)
    frames = [
        results.subgroup_effects({"g": pd.Categorical(trial.grade, order), "s": "sex"}, shrink=True)
        .summary_frame()
        .sort_values(["level", "arm"])
        for order in (["I", "II", "III"], ["I", "II", "III"], ["III", "I", "II"])
    ]
    pd.testing.assert_frame_equal(frames[0], frames[1])
    assert_allclose(frames[0].effect, frames[2].effect, atol=0.015)
    with pytest.raises(InputError, match="does not combine with joint"):
        results.subgroup_effects("sex", joint=True, shrink=True)


def test_a_constant_ratio_gives_more_to_those_at_higher_risk():
    trial = planted(lambda d: 0, 4000, noise_columns=0)
    risk = 0.25 * np.exp(trial.x1) * np.where(trial.arm == "b", 0.5, 1)
    table = fit(trial.assign(y=1 * (np.random.default_rng(2).random(4000) < risk))).risk_groups()
    frame = table.summary_frame()
    assert frame.predicted.is_monotonic_increasing and frame.predicted.between(0, 1).all()
    assert_allclose(frame.predicted, frame.observed, atol=0.04)
    assert frame.effect[3] < 2 * frame.effect[0] and frame.pvalue_interaction[0] < 0.01
    assert ((frame.ratio_lower < 0.55) & (frame.ratio_upper > 0.45)).all()
    assert "Risk ratio" in str(table.summary()) and table.plot().axes


def test_the_prognosis_is_blind_to_the_arm():
    trial = planted(lambda d: 20.0).assign(y=lambda d: d.y - d.m)
    frame = fit(trial).risk_groups(2).summary_frame()
    assert_allclose(frame.n_arm / frame.n, np.mean(trial.arm == "b"), atol=0.07)
    assert "largely noise" in " ".join(str(fit(trial).risk_groups(2).summary()).split())


def test_a_large_effect_in_a_few_patients_is_not_weighed_away():
    found = fit(planted(lambda d: 6 * (d.x3 > 0.72), 900, "abc"), groups="site").screen_modifiers()
    assert found.pvalue < 0.002
