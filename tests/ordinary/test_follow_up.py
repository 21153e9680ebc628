"""A subgroup of censored times stands on its own follow-up."""

import re

import numpy as np
import pytest
import statsmodels.api as sm

from sdlearn.exceptions import InputError
from tests.ordinary.trials import fit, followed, measured

SURVIVAL = {"status": "died", "estimand": "survival"}


def regions(last, n):
    """The drug works only in the late region, whose follow-up ends by `last`."""
    trial, rng = measured(n), np.random.default_rng(1)
    late = rng.random(n) < 0.3
    death = rng.exponential(np.where(late & (trial.arm == 1), 6, 2))
    end = np.where(late, rng.uniform(0.3, last, n), rng.uniform(2.5, 6, n))
    return trial.assign(late=late, t=np.minimum(death, end), died=death <= end)


def test_a_subgroup_that_the_model_lacks():
    trial = regions(3.8, 12_000)
    frame = fit("t ~ x", trial, horizon=3, **SURVIVAL).subgroup_effects(trial.late).summary_frame()
    assert frame.effect.tolist() == pytest.approx([0, np.exp(-0.5) - np.exp(-1.5)], abs=0.045)
    assert frame.effect.tolist() == pytest.approx(frame.mean_arm - frame.mean_versus, abs=0.01)


def test_a_level_that_is_not_followed_to_the_horizon_has_no_estimate():
    trial = regions(2, 1500)
    table = fit("t ~ x", trial, horizon=3, **SURVIVAL).subgroup_effects(trial.late)
    assert table.summary_frame().loc[1, ["effect", "ci_lower", "mean_arm"]].isna().all()
    assert "not followed to the horizon" in str(table.summary())


@pytest.mark.parametrize("estimand", ["survival", "rmst"])
def test_the_observed_column_is_kaplan_meier(estimand):
    trial, right = followed(300), []
    for _, arm in trial.groupby("arm"):
        curve = sm.SurvfuncRight(arm.t, arm.died)
        daily = np.append(1, curve.surv_prob)[
            np.searchsorted(curve.surv_times, range(701), "right")
        ]
        right.append(daily[-1] if estimand == "survival" else daily[:-1].sum())
    found = fit("t ~ x", trial, status="died", horizon=700, estimand=estimand).average_effect()
    assert found.arm_means().observed.tolist() == pytest.approx(right, rel=1e-10)
    assert "Kaplan-Meier" in str(found.summary())


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.DesignWarning")
def test_no_probability_passes_one():
    results = fit("t ~ x", followed(200), horizon=5, **SURVIVAL)
    for frame in (results.average_effect().arm_means(), results.value().summary_frame()):
        assert frame.ci_upper.max() == 1


@pytest.mark.parametrize("censoring", ["auto", "~ late"])
def test_the_suggested_horizon_asks_for_no_earlier_one(censoring):
    options = {"controls": "~ late", "censoring": censoring, **SURVIVAL}
    with pytest.raises(InputError, match="needs horizon") as refusal:
        fit("t ~ x", regions(1.5, 1500), **options)
    horizon = float(re.search(r"horizon=([\d.]+),", str(refusal.value))[1])
    assert 0.5 < horizon < 1.6
    assert "earlier" not in str(
        fit("t ~ x", regions(1.5, 1500), horizon=horizon, **options).summary()
    )
