import numpy as np
import pytest
from scipy import special

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from tests.trials import make_trial, quick_model

FAST = {"variance": None, "repeats": 1}


@pytest.fixture(scope="module")
def events():
    trial = make_trial(400, "abc")
    return quick_model(trial.assign(y=trial.y > 3), **FAST).fit()


@pytest.mark.parametrize(("scale", "link"), [("ratio", np.log), ("odds_ratio", special.logit)])
def test_ratios_follow_by_the_delta_method(events, scale, link):
    scores = events._analysis.scores.values
    means = scores.mean(axis=0)
    linear = scores * (link(means + 1e-6) - link(means - 1e-6)) / 2e-6
    frame = events.average_effect(scale).summary_frame()
    np.testing.assert_allclose(np.log(frame.effect), link(means[1:]) - link(means[0]))
    np.testing.assert_allclose(frame.std_err, (linear[:, 1:] - linear[:, :1]).std(axis=0) / 20)
    np.testing.assert_allclose(frame.ci_lower * frame.ci_upper, frame.effect**2)


def test_any_arm_can_be_the_one_compared_with(events):
    means = events.average_effect().arm_means()["mean"]
    frame = events.average_effect(versus="c").summary_frame()
    assert frame.arm.tolist() == ["a", "b"]
    np.testing.assert_allclose(frame.effect, means[["a", "b"]] - means["c"])


@pytest.mark.filterwarnings("ignore:The effect changes with:sdlearn.exceptions.BiasWarning")
def test_it_counts_all_patients_alike_where_the_intercept_does_not():
    trial = make_trial(2_000)
    treated, noise = trial.arm == "b", np.random.default_rng(1).normal(size=2_000)
    trial["y"] = treated * 2 * (1 + trial.x2) + np.exp(trial.x2) * noise
    results = quick_model(trial, "y ~ 1", controls="~ x2", repeats=1).fit()
    row = results.average_effect().summary_frame().iloc[0]
    assert row.ci_lower < 2 < row.ci_upper
    assert results.conf_int().iloc[0, 1] < row.ci_lower
    text = " ".join(results.summary().as_text().split())
    assert f"Average effect: {row.effect:.4f}" in text
    assert "only an intercept" in text


def test_propensities_undo_confounding():
    trial, rng = make_trial(1_500), np.random.default_rng(1)
    trial["arm"] = rng.binomial(1, special.expit(1.5 * trial.x1))
    trial["y"] = 3 * trial.x1 + trial.arm + rng.normal(size=1_500)
    results = quick_model(trial, "y ~ x2", main_effect="~ x2", propensity="~ x1", **FAST).fit()
    row = results.average_effect().summary_frame().iloc[0]
    assert row.ci_lower < 1 < row.ci_upper < trial.groupby("arm").y.mean().diff()[1]


def test_clusters_count_whether_the_model_or_the_covariance_has_them(trial):
    shared = np.random.default_rng(1).normal(size=40)[trial.site]
    trial = trial.assign(arm=trial.site % 2, y=trial.y + 4 * shared)
    plain = quick_model(trial, **FAST).fit()
    late = plain.get_robustcov_results("cluster", groups=trial.site)
    early = quick_model(trial, groups="site", **FAST).fit()
    errors = [one.average_effect().summary_frame().std_err[0] for one in (plain, late, early)]
    assert errors[1] == pytest.approx(errors[2])
    assert errors[1] > 1.8 * errors[0]
    assert late.get_robustcov_results().average_effect().summary_frame().std_err[0] == errors[0]


def test_an_arm_of_few_clusters_has_few_degrees_of_freedom(trial):
    trial = trial.assign(site=np.arange(240) // 20, arm=np.arange(240) < 60)
    shared = np.random.default_rng(2).normal(size=12)[trial.site]
    average = (
        quick_model(trial.assign(y=trial.y + 3 * shared), groups="site", **FAST)
        .fit()
        .average_effect()
    )
    np.testing.assert_allclose(average._effects.means.df, [8, 2])
    assert 2 <= average._effects.estimates.df[0] <= 10


def test_every_kind_of_rule_has_it_and_keeps_it_without_rows(trial, tmp_path):
    lasso = quick_model(trial, **FAST).fit_regularized(0.05)
    plain = sdf.dlearning("y ~ x1 + x2", trial, "arm").fit()
    for results in (lasso, lasso.post_selection(), plain):
        frame = results.average_effect().summary_frame()
        # Without adjustment for the covariates the error would be about 0.22.
        assert frame.std_err[0] < 0.15
        results.save(tmp_path / "fit.sdl", remove_data=True)
        assert sdlearn.load(tmp_path / "fit.sdl").average_effect().summary_frame().equals(frame)


def test_a_time_to_an_event_without_censoring_is_its_restricted_mean(trial):
    trial = trial.assign(time=np.exp(trial.y / 3), seen=1, y=np.exp(trial.y / 3).clip(upper=3))
    censored = quick_model(trial, "time ~ x1", status="seen", horizon=3, **FAST).fit()
    average, plain = censored.average_effect(), quick_model(trial, "y ~ x1", **FAST).fit()
    assert average.summary_frame().equals(plain.average_effect().summary_frame())
    text, events = average.summary().as_text(), (trial.time <= 3).groupby(trial.arm).sum()
    assert "restricted mean event-free time up to time 3" in text
    assert f"{events['a']}/" in text


def test_scales_that_do_not_fit_the_outcome_are_refused(trial):
    results = quick_model(trial.assign(y=trial.y - 5), **FAST).fit()
    for scale, message in (("ratio", "positive"), ("odds_ratio", "0 and 1"), ("odds", "Choose")):
        with pytest.raises(InputError, match=message):
            results.average_effect(scale)


def test_rates_hold_when_an_arm_is_followed_for_less_time():
    trial, rng = make_trial(1_000), np.random.default_rng(1)
    treated = trial.arm == "b"
    trial["time"] = rng.uniform(1, 3, 1_000) / (1 + 2 * treated)
    trial["y"] = rng.poisson(trial.time * 2 / (1 + treated))
    options = {"link": "log", "exposure": "time", "main_effect": None, **FAST}
    results = quick_model(trial, "y ~ x1", **options).fit()
    totals = trial.groupby("arm")[["y", "time"]].sum()
    row = results.average_effect("ratio").summary_frame().iloc[0]
    rates = totals.y / totals.time
    assert row.effect == pytest.approx(rates["b"] / rates["a"], rel=0.02)
    assert row.std_err == pytest.approx(np.sqrt((1 / totals.y).sum()), rel=0.1)
    assert f"Average effect: rate ratio {row.effect:.4f}" in results.summary().as_text()
