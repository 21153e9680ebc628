"""Generalised least squares: the algebra, the centring and the estimated correlation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sdlearn.estimation import clustered
from sdlearn.estimation.correlation import learn_correlation
from sdlearn.estimation.regressions import centring_shares, final_regression
from sdlearn.estimation.simplex import outcome_factor, row_kron, vertices
from tests.clustered_trials import EFFECT, STRUCTURES, WEEKS, by_arm, clustered_model, make_visits

DECAYING = 0.7 ** abs(WEEKS[:, None] - WEEKS)
IRREGULAR = np.array(
    [[1, 0.1, 0.7, -0.2], [0.1, 1, 0.3, 0.6], [0.7, 0.3, 1, 0.1], [-0.2, 0.6, 0.1, 1]]
)


def dense_correlation(results, cov_struct, weeks):
    found = results.fitted_correlation
    if cov_struct == "unstructured":
        return found.loc[weeks, weeks].to_numpy()
    gaps = abs(weeks[:, None] - weeks)
    return found ** (gaps if cov_struct == "ar1" else gaps > 0)


@pytest.mark.parametrize("cov_struct", STRUCTURES)
@pytest.mark.parametrize("dealing", ["clusters", "rows"])
@pytest.mark.parametrize("n_arms", [2, 3])
def test_it_is_statsmodels_gls_on_the_design_centred_by_hand(cov_struct, dealing, n_arms):
    trial = make_visits(dealing, n_arms=n_arms, correlation=DECAYING)
    shuffled = trial.sample(frac=1, random_state=0)
    results = clustered_model(shuffled, cov_struct, propensity=by_arm(shuffled, "p")).fit()
    u, c = vertices(n_arms), outcome_factor(n_arms)
    designs, centres, covariances = [], [], []
    for _, rows in trial.groupby("id"):
        exog = np.column_stack([np.ones(len(rows)), rows.x1, rows.z])
        correlation = dense_correlation(results, cov_struct, rows.week.to_numpy())
        shares = rows[[f"p{k}" for k in range(n_arms)]].to_numpy()[0]
        variances = c**2 * rows[[f"v{k}" for k in range(n_arms)]].to_numpy()
        if dealing == "rows":
            parts = shares * ((u - shares @ u) ** 2).sum(axis=1)
            variances = np.tile(variances @ parts / parts.sum(), (n_arms, 1)).T
        under = [correlation * np.sqrt(np.outer(one, one)) for one in variances.T]
        precisions = [share * np.linalg.inv(one) for share, one in zip(shares, under, strict=True)]
        total = sum(one @ np.kron(exog, vertex) for one, vertex in zip(precisions, u, strict=True))
        centres.append(np.linalg.solve(sum(precisions), total))
        designs.append(row_kron(exog, u[rows.arm]))
        covariances.append(under[rows.arm.iloc[0]])
    centre, fit = np.vstack(centres), results._fit
    response = c * (trial.y - trial.m) - centre @ fit.terms.to_original @ fit.nuisance.pilot
    gls = sm.GLS(response.to_numpy(), np.vstack(designs) - centre, block_diag(*covariances)).fit()
    assert_allclose(results.params, gls.params, atol=1e-10)
    model_based = results.get_robustcov_results("asymptotic").cov_params()
    assert_allclose(model_based, gls.normalized_cov_params, atol=1e-10)
    assert_allclose(results.wls.params, gls.params, atol=1e-10)
    assert_allclose(results.wls.bse, results.bse, rtol=1e-8)
    assert_allclose(fit.residuals[np.argsort(shuffled.index)], gls.resid / c, atol=1e-10)
    sandwich = sm.OLS(gls.model.wendog, gls.model.wexog).fit(
        "pinv", "cluster", {"groups": trial.id}
    )
    assert_allclose(results.get_robustcov_results("cluster").bse, sandwich.bse, rtol=1e-8)


@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_clusters_of_one_row_give_the_ordinary_fit(cov_struct):
    trial = make_visits("rows", n_arms=3).assign(id=lambda rows: np.arange(len(rows)))
    results, ordinary = clustered_model(trial, cov_struct).fit(), clustered_model(trial, None).fit()
    assert results.params.equals(ordinary.params) and results.bse.equals(ordinary.bse)
    assert results.fitted_correlation is None


@pytest.mark.parametrize("dealing", ["clusters", "rows"])
@pytest.mark.parametrize("options", [{}, {"variance": None}])
def test_with_no_correlation_the_score_is_the_row_wise_one(dealing, options, monkeypatch):
    trial = make_visits(dealing)
    nothing = clustered.WorkingCorrelation("exchangeable", 0.0)
    monkeypatch.setattr(clustered, "learn_correlation", lambda *_: nothing)
    fit = clustered_model(trial, propensity=by_arm(trial, "p"), **options).fit()._fit
    row_wise = final_regression(fit.sample, fit.settings.outcome, fit.nuisance)
    ours, theirs = (
        one.whitened_residuals(fit.nuisance.pilot)[:, None] * one.whitened()[0]
        for one in (fit.regression, row_wise)
    )
    assert_allclose(ours, theirs, atol=1e-8)


def largest_z(results, n_arms=2):
    frames = [results.contrast(k, 0).summary_frame() for k in range(1, n_arms)]
    return max(
        abs((frame.coef - k * EFFECT) / frame.std_err).max() for k, frame in enumerate(frames, 1)
    )


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.PropensityWarning")
@pytest.mark.parametrize(
    ("dealing", "n_arms", "cov_struct", "options"),
    [
        *[("clusters", 2, one, {}) for one in STRUCTURES],
        ("clusters", 3, "ar1", {}),
        ("clusters", 2, "exchangeable", {"variance": None}),
        ("rows", 2, "exchangeable", {}),
        ("rows", 3, "unstructured", {}),
        ("blocks", 2, "ar1", {}),
        ("blocks", 3, "exchangeable", {}),
        ("sequences", 2, "unstructured", {}),
        ("sequences", 2, "exchangeable", {"time": "week"}),
        ("sequences", 2, "exchangeable", {"propensity": "p1"}),
        ("confounded rows", 2, "exchangeable", {"propensity": "p1"}),
        ("confounded rows", 2, "ar1", {"propensity": "~ x2"}),
        ("confounded clusters", 2, "exchangeable", {"propensity": "p1"}),
        ("confounded clusters", 2, "exchangeable", {"propensity": "~ x2"}),
    ],
)
def test_a_wrong_main_effect_leaves_no_bias(dealing, n_arms, cov_struct, options):
    """Allocation is 2:1, the variance differs by arm, and no main effect is removed."""
    trial = make_visits(dealing, 5_000, n_arms, attended=1 if "conf" in dealing else 0.85)
    results = clustered_model(trial, cov_struct, main_effect=None, **options).fit()
    assert largest_z(results, n_arms) < 3.5


@pytest.mark.parametrize("dealing", ["clusters", "blocks"])
def test_row_wise_centring_would_be_biased_there(dealing):
    trial = make_visits(dealing, 10_000)
    results = clustered_model(trial, main_effect=None).fit()
    fit = results._fit
    sample, variance = fit.sample, fit.nuisance.variance
    centre = centring_shares(fit.nuisance.propensity.by_arm, variance) @ vertices(fit.sample.n_arms)
    naive = clustered.ClusteredRegression(
        sample.standard_exog,
        vertices(2)[sample.arm] - centre,
        2 * sample.outcome - centre[:, 0] * (sample.exog @ EFFECT),
        1 / sample.observed(variance),
        sample.design.groups,
        None,
        fit.regression.correlation,
        "multi-centre",
    )
    error = fit.terms.to_original @ naive.solve() - EFFECT
    assert abs(error / results.bse).max() > 6


@pytest.mark.parametrize("dealing", ["clusters", "blocks"])
def test_the_correlation_shortens_the_intervals(dealing):
    trial = make_visits(dealing, 1_000)
    gain = clustered_model(trial).fit().bse / clustered_model(trial, None).fit().bse
    assert gain["x1"] < 0.9 and gain.max() < 1.02


@pytest.mark.parametrize(
    ("cov_struct", "truth"),
    [
        ("exchangeable", 0.6 + 0.4 * np.eye(4)),
        ("exchangeable", -0.2 + 1.2 * np.eye(4)),
        ("ar1", DECAYING),
        ("ar1", (-0.6) ** abs(WEEKS[:, None] - WEEKS)),
        ("unstructured", IRREGULAR),
    ],
)
def test_the_correlation_is_recovered_despite_missed_visits(cov_struct, truth):
    results = clustered_model(
        make_visits(n=3_000, correlation=truth, attended=0.7), cov_struct
    ).fit()
    assert_allclose(dense_correlation(results, cov_struct, WEEKS), truth, atol=0.05)


def test_an_unstructured_fit_learns_the_variance_of_each_visit():
    trial = make_visits(n=2_000)
    trial["y"] = trial.m + trial.noise * (1 + trial.week)
    weights = clustered_model(trial, "unstructured", variance="~ 1").fit().weights
    spread = weights.groupby(trial.week).mean() ** -0.5
    assert_allclose(spread / spread[0], 1 + WEEKS, rtol=0.1)


@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_every_estimate_is_positive_definite(cov_struct):
    rng = np.random.default_rng(0)
    pairs = np.repeat(np.arange(90), 2)
    # Visit 0 agrees with 1 and 1 with 2, but 0 opposes 2: no correlation matrix has such pairs.
    visit = np.tile([0.0, 1, 1, 2, 0, 2], 30)
    same = rng.normal(size=90).repeat(2)
    for residuals in (same, same * np.tile([1, 1, 1, 1, 1, -1], 30), same * np.tile([1, -1], 90)):
        found = learn_correlation(cov_struct, residuals, pairs, visit)
        assert found.matrix is None or np.linalg.eigvalsh(found.matrix)[0] > 1e-4
        root = found.on(pairs, visit).whiten(np.eye(180))
        assert np.linalg.svd(root, compute_uv=False).min() > 1e-2 and abs(root).max() < 1e2


@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_one_pair_of_twins_cannot_claim_great_weight(cov_struct):
    residuals = np.append(0.5, np.linspace(0.5, -2, 200))
    groups, visit = np.append(0, np.arange(200)), np.arange(201.0) % 2
    root = learn_correlation(cov_struct, residuals, groups, visit).on(groups, visit)
    assert abs(root.whiten(np.eye(201))).max() < 1.5


@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_order_labels_and_units_do_not_matter(cov_struct):
    trial = make_visits(n_arms=3, correlation=DECAYING)
    other = trial.sample(frac=1, random_state=1)
    other = other.assign(id="p" + (-other.id).astype(str), week=100 + 7 * other.week)
    one = clustered_model(trial, cov_struct).fit().contrast(2, 1)
    two = clustered_model(other, cov_struct, reference=2).fit().contrast(2, 1)
    assert_allclose(one.params, two.params, atol=1e-6)
    assert_allclose(one.bse, two.bse, atol=1e-6)


@pytest.mark.parametrize("arm", ["by cluster", "by row"])
def test_a_cluster_of_50_000_rows_needs_little_memory(arm):
    rng = np.random.default_rng(0)
    cluster = np.concatenate([np.zeros(50_000, int), np.arange(1, 201).repeat(5)])
    trial = pd.DataFrame({"id": cluster, "x1": rng.normal(size=len(cluster)), "m": 0.0})
    trial["arm"] = cluster % 2 if arm == "by cluster" else rng.integers(0, 2, len(trial))
    noise = rng.normal(size=201)[cluster] + rng.normal(size=len(trial))
    trial["y"] = (trial.arm - 0.5) * trial.x1 + noise
    tracemalloc.start()
    results = clustered_model(trial.assign(v0=2.0, v1=2.0), formula="y ~ x1").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert abs(results.params["x1"] - 1) < 0.15 and abs(results.fitted_correlation - 0.5) < 0.1
