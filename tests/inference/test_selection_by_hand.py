"""Intervals after selection, from scikit-learn's LASSO and scipy's truncated normal."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import ElasticNet, Lasso

from tests.by_hand import COLUMNS, indicators, t_row
from tests.trials import known_model, make_trial, wide_formula

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


def standard_trial(n, noise_columns):
    """The columns are standardised, the arms equal and the variance 1, so that Z = ±X."""
    trial = make_trial(n, noise_columns=noise_columns).assign(v=1.0)
    names = [name for name in trial if name[0] in "xz"]
    trial[names] = stats.zscore(trial[names].to_numpy())
    design = np.column_stack([np.ones(n), trial[names]]) * (indicators(trial.arm) @ [[-1], [1]])
    return trial, design, 2 * (trial.y - trial.m).to_numpy()


@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.parametrize("l1_wt", [1, 0.6])
def test_selective_intervals_are_those_of_the_normal_truncated_by_the_selection(l1_wt, groups):
    trial, design, response = standard_trial(120, 3)
    model = known_model(trial, wide_formula(trial), propensity=0.5, groups=groups)
    penalised = model.fit_regularized(0.12, l1_wt)
    x, code = design[:, 1:] * design[:, :1], design[:, 0]
    ridge = 0.12 * (1 - l1_wt) / np.std(response * code)
    net = ElasticNet(
        alpha=0.12 * l1_wt + ridge, l1_ratio=0.12 * l1_wt / (0.12 * l1_wt + ridge), tol=1e-12
    )
    signs = np.sign(net.fit(x, response * code).coef_)
    kept = np.append(True, signs != 0)
    assert 2 < kept.sum() < 7
    noise = 4 * design.T @ design
    if groups:
        full = sm.OLS(response, design).fit()
        sums = indicators(trial.site).T * (full.resid / (1 - full.get_influence().hat_matrix_diag))
        noise = (sums @ design).T @ (sums @ design) * len(sums) / (len(sums) - 1)
    refit = np.linalg.inv(design[:, kept].T @ design[:, kept]) @ np.eye(7)[kept]
    table = penalised.post_selection("selective").summary_frame(alpha=0.2)
    assert_allclose(table.coef, refit @ design.T @ response)
    assert_allclose(table.std_err**2, np.diag(refit @ noise @ refit.T))
    for row, one in list(zip(table.itertuples(), refit, strict=True))[1:3]:
        direction = design @ np.linalg.solve(design.T @ design, noise @ one) / row.std_err
        ends = []
        for far in (-60.0, 60.0):
            near = 0.0
            for _ in range(28):
                middle = (near + far) / 2
                moved = net.fit(x, (response + middle * direction) * code).coef_
                near, far = (middle, far) if (np.sign(moved) == signs).all() else (near, middle)
            ends.append(row.statistic + near)
        means = np.array([0, row.ci_lower, row.ci_upper]) / row.std_err
        tails = stats.truncnorm.sf(row.statistic - means, ends[0] - means, ends[1] - means)
        assert_allclose(tails[1:], [0.1, 0.9], atol=1e-4)
        assert row.pvalue == pytest.approx(2 * min(tails[0], 1 - tails[0]), rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"groups": "site"}])
def test_a_wide_debiased_fit_refits_each_column_beside_its_neighbours_and_the_selected(options):
    trial, design, response = standard_trial(60, 21)
    penalised = known_model(trial, wide_formula(trial), propensity=0.5, **options).fit_regularized(
        0.3
    )
    start, expected = penalised.params.to_numpy(), []
    assert 1 < np.count_nonzero(start) < 15
    sums = indicators(trial.site).T if options else np.eye(60)
    nodewise = Lasso(alpha=np.sqrt(np.log(25) / 120), fit_intercept=False, tol=1e-10)
    for j in range(25):
        others = np.arange(25) != j
        used = start != 0
        used[others] |= nodewise.fit(design[:, others], design[:, j]).coef_ != 0
        columns = np.column_stack([design[:, j], design[:, used & others]])
        fitted = sm.OLS(response, columns).fit()
        errors = fitted.resid / (1 - fitted.get_influence().hat_matrix_diag)
        parts = sums @ (np.linalg.pinv(columns)[0] * errors)
        variance = parts @ parts * len(sums) / (len(sums) - 1)
        expected.append(t_row(fitted.params[0], variance, len(sums) - 1 if options else np.inf))
    results = penalised.post_selection()
    assert_allclose(results.summary_frame()[["coef", *COLUMNS]], expected, rtol=1e-6)
    assert results.df_resid == (len(sums) - 1 if options else 60 - np.count_nonzero(start))
    smallest = np.min(expected, axis=0, where=np.arange(25)[:, None] > 0, initial=1)[3]
    assert results.test_heterogeneity().pvalue == pytest.approx(min(24 * smallest, 1))


def test_split_estimates_the_selected_terms_from_half_of_the_rows():
    trial = standard_trial(400, 2)[0]
    rng, code = np.random.default_rng(0), indicators(trial.arm) @ [-0.5, 0.5]
    trial["y"] = trial.m + code * (1 + 2 * trial.x1) + 0.01 * rng.normal(size=400)
    model = known_model(trial, wide_formula(trial), propensity=0.5)
    results = model.fit_regularized(0.5).post_selection("split")
    assert results.nobs == 200
    assert_allclose(results.params[["Intercept", "x1"]], [1, 2], atol=0.006)
    assert_allclose(results.bse[["Intercept", "x1"]], 0.02 / np.sqrt(200), rtol=0.2)
