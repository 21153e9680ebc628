"""Sampling weights, clusters and strata reach every part of an analysis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.neighbors import KNeighborsClassifier

import sdlearn.formula.api as sdf
from sdlearn.exceptions import CovarianceWarning, InputError, PropensityWarning
from sdlearn.nuisance.risk_sets import RiskSets

QUICK = {"repeats": 1, "main_effect": "~ x", "variance": None}


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(0, 2, n), "u": rng.random(n)})
    return data.assign(y=data.x + rng.normal(size=n)), rng


def fit(formula, data, **options):
    return sdf.sdlearning(formula, data, "arm", **QUICK | options).fit()


def average(results, **options):
    return results.average_effect(**options).summary_frame().iloc[0]


def test_weights_of_two_in_a_hazard_are_doubled_rows():
    rng = np.random.default_rng(0)
    clock, failed, x = rng.permutation(60), rng.random(60) < 0.5, rng.normal(size=(60, 2))
    twice = np.flatnonzero(~failed)[::2]  # censored, as doubled failures would tie
    weights, rows = 1.0 + np.isin(np.arange(60), twice), np.append(np.arange(60), twice)
    found = []
    for own, size in ((np.arange(60), weights), (rows, np.ones(len(rows)))):
        sets = RiskSets.of(clock[own], failed[own], np.zeros(len(own), int), size)
        features = x[own][sets.order]
        score, information = sets.derivatives(features, features[:, 0])
        jumps = sets.baseline_jumps(features[:, 0])[1]
        found.append([sets.loss(features[:, 0]), *score, *information.ravel(), *jumps])
    assert_allclose(*found)


def test_a_case_cohort_sample_gives_the_risk_of_the_cohort():
    data, rng = cohort(30_000)
    event, lost = (
        rng.exponential(np.exp(2.5 + 0.7 * data.arm - 0.4 * data.x)),
        rng.exponential(5, 30_000),
    )
    data = data.assign(
        t=np.minimum(event, lost), died=event <= lost, w=np.where(event <= lost, 1, 6)
    )
    options = {"controls": "~ x", "status": "died", "horizon": 4, "estimand": "risk"}
    part = fit("t ~ 1", data[data.died | (data.u < 1 / 6)], sample_weight="w", **options)
    means = (
        one.average_effect().arm_means()["mean"] for one in (part, fit("t ~ 1", data, **options))
    )
    assert_allclose(*means, atol=0.012)


def unevenly_sampled():
    """A trial, from which the treated with a high x are sampled more often."""
    data, _ = cohort(9_000)
    data["w"] = 1 / expit(-0.5 + 1.2 * data.x * data.arm)
    return data[data.u < 1 / data.w].assign(z=lambda d: np.sin(d.index))


def test_the_check_of_allocation_uses_the_weights():
    fit("y ~ x + z", unevenly_sampled(), sample_weight="w")
    with pytest.warns(PropensityWarning, match="covariates clearly predict"):
        fit("y ~ x + z", unevenly_sampled())


def test_a_classifier_that_takes_no_weights_learns_from_a_weighted_draw():
    with pytest.warns(PropensityWarning, match="cannot take sample_weight"):
        results = fit(
            "y ~ x", unevenly_sampled(), sample_weight="w", propensity=KNeighborsClassifier(400)
        )
    high = results.fitted_propensity[1][unevenly_sampled().x > 0.5]
    assert high.mean() == pytest.approx(0.5, abs=0.04)


def test_degrees_of_freedom_follow_the_effective_size():
    data, _ = cohort(300)
    results = fit("y ~ x", data.assign(w=np.where(data.index < 15, 60, 1)), sample_weight="w")
    assert results.use_t and results.df_resid == pytest.approx(25.9 - 2, abs=0.1)
    found, value = average(results), results.value().summary_frame().iloc[0]
    assert 2.06 < (found.ci_upper - found.effect) / found.std_err < 2.4
    assert 2.06 < (value.ci_upper - value.value) / value.std_err < 2.4


def test_centres_as_clusters_and_as_strata():
    data, rng = cohort(800)
    data = data.assign(centre=data.index // 20, arm=data.index % 2)
    data["y"] += rng.normal(size=40)[data.centre]
    theirs = smf.ols("y ~ arm + x + C(centre)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.centre, "use_correction": False}
    )
    ours = average(
        fit("y ~ 1", data, controls="~ x", strata="centre", groups="centre"), method="ancova"
    )
    assert_allclose([ours.effect, ours.std_err], [theirs.params.arm, theirs.bse.arm], rtol=0.03)


def test_values_follow_the_clusters_of_the_covariance():
    data, rng = cohort(1_600)
    data = data.assign(clinic=data.index // 40, arm=data.index // 40 % 2)
    data["y"] += rng.normal(size=40)[data.clinic]
    plain, named = fit("y ~ x", data), fit("y ~ x", data, groups="clinic")
    given = plain.get_robustcov_results("CR2", groups=data.clinic)
    ours, right, naive = (one.value().summary_frame().std_err for one in (given, named, plain))
    assert_allclose(ours, right, rtol=0.1)
    assert (naive < right / 2).all()
    with pytest.warns(CovarianceWarning, match="cannot be found in the new data"):
        given.value(cohort(200, 1)[0])


def test_unadjusted_effects_always_use_the_shares_of_each_stratum():
    data = cohort(120)[0].assign(site=np.arange(120) // 60, arm=[0, 1] * 30 + [0, 1, 1] * 20)
    data["y"] += 5 * data.site
    within = data.groupby(["site", "arm"]).y.mean().unstack().diff(axis=1)[1].mean()
    assert average(fit("y ~ 1", data, strata="site"), method="unadjusted").effect == pytest.approx(
        within
    )


def test_weights_that_vary_within_strata_are_copied_rows():
    data, rng = cohort(600)
    data = data.assign(site=data.index % 2, arm=data.index // 2 % 2, w=rng.choice([1, 5], 600))
    data = data.assign(y=data.y + 6 * data.site, id=data.index)
    copied = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    weighted, clustered = (
        average(fit("y ~ 1", rows, strata="site", **options), method="unadjusted")
        for rows, options in ((data, {"sample_weight": "w"}), (copied, {"groups": "id"}))
    )
    assert weighted.effect == pytest.approx(clustered.effect)
    assert weighted.std_err == pytest.approx(clustered.std_err, rel=0.03)


def test_lost_outcomes_are_not_an_allocation():
    data = cohort(1_200)[0].assign(site=np.arange(1_200) // 400, arm=np.arange(1_200) % 2)
    data["y"] = data.y.mask((data.site == 0) & (data.arm == 1) & (data.u < 0.6))
    results = fit("y ~ x", data, strata="site")
    assert "allocation differs" not in " ".join(str(results.summary()).split())
    theirs = smf.ols("y ~ arm + x + C(site)", data).fit().params.arm
    assert average(results, method="ancova").effect == pytest.approx(theirs)


def test_cluster_labels_that_start_again_in_each_stratum():
    data = cohort(480)[0].assign(
        region=lambda d: d.index // 160, clinic=lambda d: d.index // 20 % 8
    )
    data["arm"] = data.clinic % 2
    with pytest.warns(CovarianceWarning, match=r"groups=\['region', \.\.\.\]"):
        fit("y ~ x", data, groups="clinic", strata="region")
    fit("y ~ x", data, groups=["region", "clinic"], strata="region")


def test_the_remedy_for_pairs_works():
    data, rng = cohort(200)
    data = data.assign(pair=data.index // 2, arm=data.index % 2)
    data["y"] += 3 * rng.normal(size=100)[data.pair]
    with pytest.raises(InputError, match="pass that column as groups"):
        fit("y ~ 1", data, strata="pair")
    gaps = data.y.diff()[1::2]
    found = average(fit("y ~ 1", data, groups="pair"), method="unadjusted")
    assert_allclose([found.effect, found.std_err], [gaps.mean(), gaps.sem()], rtol=0.01)


@pytest.mark.parametrize("target", ["treated", "overlap"])
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_a_subgroups_target_is_that_of_its_own_rows(target, n_arms):
    data, rng = cohort(9_000)
    data["arm"] = (rng.random(9_000) < expit(1.5 * data.x)) * rng.integers(1, n_arms, 9_000)
    data = data.assign(y=data.y + data.arm * (data.x + 2 * (data.u > 0.5)), high=data.u > 0.5)
    options = {"propensity": "~ x", "main_effect": "~ x + high"}
    table = (
        fit("y ~ x + high", data, **options).subgroup_effects("high", target=target).summary_frame()
    )
    alone = [
        fit("y ~ x", rows, **options).average_effect(target=target).summary_frame()
        for _, rows in data.groupby("high")
    ]
    assert_allclose(table.effect, pd.concat(alone).effect, atol=0.06)
    assert_allclose(table.std_err, pd.concat(alone).std_err, rtol=0.15)
    assert table.pvalue_interaction[0] < 1e-6


def test_subgroups_with_centres_as_clusters_and_as_strata():
    data, rng = cohort(1_200)
    data = data.assign(centre=data.index // 20, arm=data.index % 2)
    data["y"] += 2 * rng.normal(size=60)[data.centre]
    errors = (
        fit("y ~ x", data, strata="centre", groups=groups)
        .subgroup_effects("x")
        .summary_frame()
        .std_err.mean()
        for groups in ("centre", None)
    )
    assert next(errors) == pytest.approx(next(errors), rel=0.2)


def test_risk_groups_keep_what_sets_whole_clusters_apart():
    data, rng = cohort(1_000)
    data = data.assign(centre=data.index // 100, z=rng.normal(size=10)[data.index // 100])
    data["y"] += 3 * data.z
    results = fit("y ~ 1", data, controls="~ x + z", groups="centre", main_effect="~ x + z")
    right = data.y.groupby(pd.qcut(data.x + 3 * data.z, 4, labels=False)).mean()
    assert_allclose(results.risk_groups().summary_frame().observed, right, atol=0.15)
