import numpy as np
import pytest
from numpy.testing import assert_allclose

import sdlearn.formula.api as sdf
from sdlearn.estimation.simplex import vertices
from tests.trials import design, known_model, make_trial, quick_model, wide_formula


@pytest.mark.parametrize("l1_weight", [1.0, 0.5])
def test_group_solution_meets_its_optimality_conditions(l1_weight):
    trial, alpha = make_trial(300, "abc", noise_columns=8), 0.08
    results = known_model(trial, wide_formula(trial), scheme="published").fit_regularized(
        alpha, l1_weight
    )
    exog = design(trial, *results.B.index[1:]).to_numpy()
    root = np.sqrt(results.weights / results.weights.mean()).to_numpy()
    codes = vertices(3)[trial.arm.map("abc".index)] * root[:, None]
    response = 1.5 * (trial.y - trial.m).to_numpy() * root
    residuals = response - (exog @ results.B.to_numpy() * codes).sum(axis=1)

    def rms_given_intercept(values):
        return np.sqrt(
            np.mean((values - codes @ np.linalg.lstsq(codes, values, rcond=None)[0]) ** 2)
        )

    assert_allclose(residuals @ codes, 0, atol=1e-8)
    assert 0 < len(results.selected) < 11
    for column, row in zip(exog.T[1:], results.B.to_numpy()[1:], strict=True):
        scale = rms_given_intercept(column[:, None] * codes)
        ridge = alpha * (1 - l1_weight) * row * scale / rms_given_intercept(response)
        gradient = residuals * column @ codes / (300 * scale) - ridge
        limit = alpha * l1_weight * np.sqrt(2)
        if row.any():
            assert_allclose(gradient, limit * row / np.linalg.norm(row), atol=1e-6)
        else:
            assert np.linalg.norm(gradient) <= limit + 1e-8


def test_renaming_arms_changes_no_recommendation():
    trial, names = make_trial(300, "abcd", noise_columns=5), dict(zip("abcd", "qzak", strict=True))
    first = quick_model(trial, wide_formula(trial)).fit_regularized()
    second = quick_model(
        trial.assign(arm=trial.arm.map(names)), wide_formula(trial)
    ).fit_regularized()
    assert first.recommend().map(names).tolist() == second.recommend().tolist()
    assert first.recommend().nunique() > 1


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_no_penalty_is_least_squares(arms):
    model = quick_model(make_trial(arms=arms))
    assert_allclose(model.fit_regularized(0).params, model.fit().params, atol=1e-8)


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        (sdf.sdlearning, {}),
        (sdf.sdlearning, {"scheme": "published"}),
        (sdf.rdlearning, {}),
    ],
)
def test_more_terms_than_rows(preset, options):
    trial = make_trial(100, noise_columns=117)
    trial["y"] += 3 * trial.x1 * np.where(trial.arm == "b", 1, -1)
    results = preset(wide_formula(trial), trial, "arm", **options).fit_regularized()
    assert results.params.abs().idxmax() == "x1"
    assert len(results.selected) < 50


def test_choices_of_penalty():
    trial = make_trial(noise_columns=10)
    model = known_model(trial, wide_formula(trial))
    least, simple = model.fit_regularized("cv"), model.fit_regularized("1se")
    assert least.alpha == least.cv_curve.error.idxmin() < simple.alpha
    assert_allclose(least.path.loc[least.alpha], least.params)
    assert not least.path.iloc[0, 1:].any()
    assert len(model.fit_regularized(L1_wt=0).selected) == 13
    assert model.fit_regularized(0.1).cv_curve is None


def test_unpenalised_terms_stay(trial):
    results = known_model(trial, "y ~ x1 + x3 + sex").fit_regularized(
        1e3, unpenalized=["sex", "x3"]
    )
    assert results.selected == ["sex[T.m]", "x3"]


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_nothing_selected_is_the_best_constant_rule(arms):
    results = quick_model(make_trial(arms=arms)).fit_regularized(1e3, group=False)
    assert results.selected == []
    assert set(results.recommend()) == {arms[-1]}
    assert "everyone the same arm" in str(results.summary())
    assert not results.value().beats_every_arm()
    assert results.validate(arm="b").areas.area.abs().max() < 1e-12
    for method in ("debiased", "selective", "split"):
        after = results.post_selection(method)
        assert after.contrast("b").conf_int().loc["Intercept", 0] > 0
        assert method in str(after.summary())
