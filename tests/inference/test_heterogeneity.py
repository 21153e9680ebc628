import numpy as np
import pytest
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from tests.trials import make_trial, quick_model, wide_formula

QUICK = {"main_effect": "~ x1", "variance": "loglinear", "repeats": 1, "cv": 2}


def wide_null(seed):
    trial = make_trial(260, seed=seed, noise_columns=21)
    return trial.assign(y=trial.x1 + np.random.default_rng([1, seed]).normal(size=260))


def test_with_many_terms_the_statistic_has_its_null_mean_and_walds_does_not():
    found = []
    for seed in range(100):
        trial = wide_null(seed)
        results = sdf.sdlearning(wide_formula(trial), trial, "arm", **QUICK).fit("sandwich")
        found.append(
            [results.test_heterogeneity().statistic, results.wald_test(np.eye(25)[1:]).statistic]
        )
    score, wald = np.mean(found, axis=0)
    assert score == pytest.approx(24, abs=2)
    assert wald > score + 2


def test_the_score_test_by_hand():
    trial = wide_null(0).assign(v=1.0)
    results = quick_model(
        trial, wide_formula(trial), main_effect="x1", variance="v", propensity=0.5
    ).fit()
    design = results.model.exog * np.where(trial.arm == "b", 1, -1)[:, None]
    residuals = (trial.y - trial.x1).to_numpy()
    residuals = residuals - design[:, 0] * (design[:, 0] @ residuals) / 260
    scores = (
        design[:, 1:] - np.outer(design[:, 0], design[:, 0] @ design[:, 1:]) / 260
    ) * residuals[:, None]
    plain = scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)) * (1 - 1 / 260)
    leverage = np.einsum("ij,ji->i", scores, np.linalg.pinv(scores))
    kept = 1 - leverage @ leverage / 24
    room = (24 + 2 * kept) / (1 - kept)
    exact = stats.beta.sf(plain / room, 12, (room - 24) / 2)
    assert results.test_heterogeneity().pvalue == pytest.approx(exact, abs=0.002)


def test_with_few_terms_it_is_walds(trial):
    results = quick_model(trial).fit()
    assert results.test_heterogeneity().pvalue == pytest.approx(results.wald_test("x1, x2").pvalue)


def test_it_is_saved_without_rows_and_pooled(tmp_path):
    trial = wide_null(0)
    versions = [trial, trial.assign(z0=trial.z0 + 1e-3 * trial.x3)]
    fits = [sdf.sdlearning(wide_formula(one), one, "arm", **QUICK).fit() for one in versions]
    fits[0].save(tmp_path / "fit.sdl", remove_data=True)
    pvalue = fits[0].test_heterogeneity().pvalue
    assert sdlearn.load(tmp_path / "fit.sdl").test_heterogeneity().pvalue == pvalue
    assert sdlearn.pool(fits).test_heterogeneity().pvalue == pytest.approx(pvalue, abs=0.02)
    assert "score test" in str(fits[0].summary())
