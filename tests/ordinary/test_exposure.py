"""The time at risk may depend on the arm, the covariates and the event itself."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sdlearn.formula.api as sdf
from sdlearn.exceptions import CovarianceWarning
from tests.ordinary.trials import average, fit, followed, measured

RATES = {"link": "log", "exposure": "t"}


def stopping(n=12_000):
    """No effect. Frail patients have four times the rate, and leave arm 1 early."""
    trial, rng = measured(n), np.random.default_rng(1)
    trial["frail"] = 1 * (rng.normal(size=n) > 0)
    trial["t"] = rng.uniform(0.7, 1.3, n) * (1 - 0.6 * trial.arm * trial.frail)
    return trial.assign(y=rng.poisson(trial.t * 4.0**trial.frail))


@pytest.mark.parametrize("variance", ["auto", "loglinear"])
def test_a_first_event_is_as_precise_as_the_poisson_glm(variance):
    trial = followed(2000)
    glm = smf.glm("died ~ arm * x", trial, family=sm.families.Poisson(), exposure=trial.t).fit()
    results = fit("died ~ x", trial, variance=variance, **RATES)
    assert results.bse["Intercept"] == pytest.approx(glm.bse["arm"], rel=0.12)
    assert results.params["Intercept"] == pytest.approx(glm.params["arm"], abs=0.03)


def test_counts_that_end_the_follow_up():
    trial, rng = measured(8000), np.random.default_rng(2)
    times = rng.exponential(np.exp(0.5 * trial.arm), (3, 8000)).cumsum(axis=0)
    trial["t"], trial["y"] = np.minimum(times[-1], 3), (times <= 3).sum(axis=0)
    results = fit("y ~ x", trial, variance="loglinear", **RATES)
    assert results.params.tolist() == pytest.approx([-0.5, 0], abs=0.05)


def test_coefficients_with_no_main_effect():
    results = sdf.dlearning("y ~ frail", stopping(), "arm", repeats=1, **RATES).fit()
    assert results.params.tolist() == pytest.approx([0, 0], abs=0.08)
    assert average(results, "ratio").effect == pytest.approx(1, abs=0.04)


def test_a_subgroup_that_the_model_lacks():
    trial = stopping()
    frame = fit("y ~ x", trial, **RATES).subgroup_effects(trial.frail, "ratio").summary_frame()
    assert (frame.ci_lower < 1).all() and (frame.ci_upper > 1).all()
    assert frame.effect.tolist() == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_arms_with_one_rate_have_one_value(method):
    trial = stopping(6000)
    results = fit("y ~ x", trial, controls="~ frail", **RATES)
    values = results.value(method=method).summary_frame().value
    assert values.tolist() == pytest.approx([trial.y.mean()] * 3, rel=0.06)


def test_validation_does_not_rank_by_a_time_that_the_event_cut_short():
    trial, rng = measured(4000), np.random.default_rng(3)
    death = rng.exponential(np.exp(trial.arm))
    trial = trial.assign(t=np.minimum(death, 1.5), died=death <= 1.5)
    assert abs(fit("died ~ x", trial, **RATES).validate().areas.statistic).max() < 3


def test_weights_that_lose_precision_are_named():
    trial = measured()
    with pytest.warns(CovarianceWarning) as caught:
        fit("y ~ x", trial, variance=np.exp(1.5 * np.random.default_rng(0).normal(size=600)))
    assert any("lose precision" in str(one.message) for one in caught)
