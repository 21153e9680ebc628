"""Naming the clusters never undoes an adjustment for them."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold

import sdlearn.formula.api as sdf
from sdlearn.exceptions import BiasWarning, InputError, PropensityWarning
from tests.ordinary.trials import average, fit, measured, multi_centre


@pytest.mark.parametrize(
    "options",
    [
        {"propensity": "~ C(centre)"},
        {"propensity": "~ C(centre, Sum)", "cov_struct": "exchangeable"},
        {"propensity": "~ C(centre)", "groups": "region"},
        {"propensity": "auto", "main_effect": "auto", "controls": "~ C(centre)"},
    ],
)
def test_a_model_that_names_the_centre_learns_its_level(options):
    trial = multi_centre().assign(region=lambda d: d.centre // 4)
    results = fit("y ~ x", trial, **{"groups": "centre"} | options)
    assert [average(results).effect, results.params["Intercept"]] == pytest.approx([0, 0], abs=0.14)


def test_a_main_effect_learns_the_centre_and_the_allocation_is_noticed():
    with pytest.warns(PropensityWarning, match="allocation differs between the clusters"):
        results = fit("y ~ x", multi_centre(), main_effect="~ x + C(centre)", groups="centre")
    assert abs(average(results).effect) < 0.14


def test_allocation_by_centre_is_noticed_without_groups():
    trial = multi_centre(60, 20)
    with pytest.warns(PropensityWarning, match="allocation differs"):
        fit("y ~ x", trial, controls="~ C(centre)")


@pytest.mark.parametrize("whole_centres", [False, True])
def test_a_censoring_model_learns_the_centre(whole_centres):
    trial, rng = multi_centre(20, 300), np.random.default_rng(0)
    good = trial.centre % 2
    trial["arm"] = trial.centre // 2 % 2 if whole_centres else rng.integers(0, 2, 6000)
    death, end = rng.exponential(1 + 5 * good), rng.exponential(np.where(good, 30, 1.5))
    trial = trial.assign(t=np.minimum(death, end), died=death <= end)
    options = {"status": "died", "horizon": 2, "estimand": "survival", "groups": "centre"}
    means = fit("t ~ x", trial, censoring="~ C(centre)", **options).average_effect().arm_means()
    assert means["mean"].mean() == pytest.approx(np.exp([-2, -1 / 3]).mean(), abs=0.02)


def test_folds_of_the_users_own_that_undo_the_adjustment_are_named():
    with pytest.warns((BiasWarning, PropensityWarning)) as caught:
        fit("y ~ x", multi_centre(), propensity="~ C(centre)", groups="centre", cv=GroupKFold(4))
    assert any("holds each one out whole" in str(one.message) for one in caught)


def test_clusters_with_one_arm_stay_whole():
    trial = multi_centre().assign(arm=lambda d: d.centre // 2 % 2)
    named = fit("y ~ x", trial, main_effect="~ x + C(centre)", groups="centre")
    assert average(named).std_err > 0.2


@pytest.mark.parametrize("main_effect", [None, "~ x + C(centre)"])
def test_a_covariance_moves_no_estimate(main_effect):
    trial = multi_centre()
    plain = fit("y ~ x", trial, main_effect=main_effect, propensity="~ C(centre)")
    clustered = plain.model.fit("CR2", {"groups": trial.centre})
    tables = [one.subgroup_effects("x").summary_frame() for one in (plain, clustered)]
    assert average(clustered).effect == average(plain).effect
    assert tables[0].effect.equals(tables[1].effect)
    assert not np.allclose(tables[0].std_err, tables[1].std_err)


def test_clusters_in_the_covariance_raise_no_false_alarm():
    for seed in range(8):
        trial = measured(40, seed).assign(id=range(40)).loc[np.repeat(range(40), 30)]
        trial = trial.assign(y=np.random.default_rng(seed).normal(size=1200)).reset_index(drop=True)
        results = sdf.dlearning("y ~ x", trial, "arm").fit("cluster", {"groups": trial.id})
        assert "predict the arm" not in " ".join(str(results.summary()).split())


def test_validation_needs_two_clusters():
    trial = measured(240).assign(ward=np.arange(240) // 40, arm=np.arange(240) // 40 % 2)
    with pytest.raises(InputError, match="one cluster"):
        fit("y ~ x", trial, groups="ward").validate()
