import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation.simplex import vertices
from tests.trials import design, known_model, make_trial, quick_model


@pytest.mark.parametrize("k", [2, 3, 4, 7])
def test_vertices_are_a_regular_simplex(k):
    u = vertices(k)
    assert_allclose(u @ u.T, (k * np.eye(k) - 1) / (k - 1), atol=1e-14)


def test_d_learning_is_the_papers_regression_of_2ra():
    trial = make_trial(shares=[0.3, 0.7])
    sign = np.where(trial.arm == "b", 1, -1)
    exog, weights = design(trial, "x1", "x2"), 1 / np.where(sign > 0, 0.7, 0.3)
    by_hand = sm.WLS(2 * trial.y * sign, exog, weights).fit(cov_type="HC3")
    results = sdlearn.DLearning(trial.y, exog, trial.arm, propensity=0.7).fit()
    pd.testing.assert_series_equal(results.params, by_hand.params)
    pd.testing.assert_frame_equal(results.conf_int(), by_hand.conf_int())


def test_b_star_and_u0_match_a_kronecker_design():
    trial, third = make_trial(400, "abcd"), np.sqrt(1 / 3)
    u = {"a": np.full(3, third)} | {
        arm: 2 * third * np.eye(3)[k] - third for k, arm in enumerate("bcd")
    }
    exog = design(trial, "x1", "x2").to_numpy()
    star = np.array([np.kron(x, u[arm]) for x, arm in zip(exog, trial.arm, strict=True)])
    weights = 1 / (trial.v.to_numpy() * 16 / 9)
    gram = (star.T * weights) @ star
    expected = np.linalg.solve(gram, (star.T * weights) @ (4 / 3 * (trial.y - trial.m)))
    results = known_model(trial, scheme="published").fit()
    assert_allclose(results.B_star, expected)
    assert_allclose(results.B.to_numpy().ravel(), expected)
    assert_allclose(results.U0, gram / 400, atol=1e-12)
    assert_allclose(results.contrast("c", "b").params, results.B @ (u["c"] - u["b"]) * 3 / 4)
    assert list(results.params.index[3:6]) == ["x1:u1", "x1:u2", "x1:u3"]


def test_schemes_agree_under_equal_allocation_and_variance(three_arms):
    fits = [
        known_model(three_arms, scheme=scheme, propensity=dict.fromkeys("abc", 1 / 3)).fit()
        for scheme in ("efficient", "published")
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_constant_variance_without_a_model_is_ordinary_least_squares(trial):
    results = sdf.dlearning("y ~ x1", trial, "arm", propensity=0.5).fit("nonrobust", use_t=True)
    by_hand = sm.OLS(2 * trial.y * np.where(trial.arm == "b", 1, -1), design(trial, "x1")).fit()
    assert_allclose(results.conf_int(), by_hand.conf_int())


@given(st.permutations(["Z", "β-blocker", "10 mg", "-1"]), st.integers(0, 3))
def test_labels_and_reference_change_no_contrast(labels, reference):
    trial = make_trial(300, "abcd", shares=[0.4, 0.2, 0.2, 0.2])
    names = dict(zip("abcd", labels, strict=True))
    first = quick_model(trial).fit()
    second = quick_model(trial.assign(arm=trial.arm.map(names)), reference=labels[reference]).fit()
    for arm, versus in ("ba", "cb", "ad"):
        one, two = first.contrast(arm, versus), second.contrast(names[arm], names[versus])
        assert_allclose(one.conf_int(), two.conf_int(), atol=1e-8)


def test_labels_do_not_move_the_default_learners(three_arms):
    first = sdf.sdlearning("y ~ x1 + x2", three_arms, "arm").fit()
    second = sdf.sdlearning("y ~ x1 + x2", three_arms, "arm", reference="c").fit()
    assert_allclose(first.contrast("b", "c").conf_int(), second.contrast("b").conf_int(), atol=1e-6)


@pytest.mark.parametrize("learner", ["auto", RandomForestRegressor(5, min_samples_leaf=20)])
def test_the_seed_decides_and_n_jobs_does_not(trial, learner):
    def fit(**options):
        return quick_model(trial, main_effect=learner, variance=learner, **options).fit().conf_int()

    assert fit().equals(fit(n_jobs=2))
    assert not fit().equals(fit(random_state=1))


@pytest.mark.parametrize(
    ("preset", "options", "two", "more"),
    [
        (sdf.dlearning, {}, "D-Learning", "AD-Learning"),
        (sdf.rdlearning, {"main_effect": "m"}, "RD-Learning", "RD-Learning"),
        (sdf.sdlearning, {"main_effect": None, "variance": "v"}, "SD-Learning", "SAD-Learning"),
        (sdf.sdlearning, {"main_effect": "m", "variance": "v"}, "SRD-Learning", "SRD-Learning"),
    ],
)
def test_method_names(trial, three_arms, preset, options, two, more):
    assert preset("y ~ x1", trial, "arm", **options).fit().method == two
    assert preset("y ~ x1", three_arms, "arm", **options).fit().method == more
