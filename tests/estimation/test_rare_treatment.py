"""Few treated patients, or none in part of a covariate's range."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sdlearn.formula.api as sdf
from tests.trials import make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.PropensityWarning")


def cohort(n, start, slope=1.2, seed=0):
    """No effect, and a step in the prognosis that no line can follow."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    arm = 1 * (rng.random(n) < expit(start + slope * x))
    return pd.DataFrame({"x": x, "arm": arm, "y": 2 * (x > 0) + 0.5 * rng.normal(size=n)})


def fitted(formula, data, **options):
    options = {"propensity": "~ x", "main_effect": "~ 1", "variance": None, "repeats": 1} | options
    return sdf.sdlearning(formula, data, "arm", **options).fit()


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_the_last_regression_by_hand(arms):
    trial = make_trial(400, arms, shares=[0.8, 0.2] if arms == "ab" else [0.6, 0.3, 0.1])
    results = quick_model(trial, propensity="~ x1").fit()
    means, variances = results._fit.nuisance.expected, results.fitted_variance.to_numpy()
    shares = results.fitted_propensity.to_numpy() / variances
    shares /= shares.sum(axis=1, keepdims=True)
    own = pd.get_dummies(trial.arm).to_numpy(float)
    exog = np.column_stack([np.ones(400), trial.x1, trial.x2])
    design = np.hstack([exog * (own - shares)[:, [k]] for k in range(1, len(arms))])
    root = np.sum(own / np.sqrt(variances), axis=1)
    response = trial.y - np.sum(shares * means, axis=1)
    by_hand = np.linalg.lstsq(design * root[:, None], response * root, rcond=None)[0]
    assert_allclose(results.summary_frame().coef, by_hand, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"groups": "site", "cov_struct": "exchangeable"}])
def test_rows_that_nobody_treated_resembles_have_no_say(options):
    data = cohort(6_000, -2).assign(site=np.arange(6_000) // 3)
    far = data[data.x < 0].assign(x=lambda d: 10 * d.x - 20, arm=0, site=lambda d: -1 - d.site)
    options = options | {"main_effect": "~ I(x > 0)", "variance": "~ 1"}
    near = fitted("y ~ x", data, **options)
    whole = fitted("y ~ x", pd.concat([data, far], ignore_index=True), **options)
    assert_allclose(whole.bse, near.bse, rtol=0.1)
    assert (abs(whole.params - near.params) < 0.3 * near.bse).all()


@pytest.mark.parametrize("variance", [None, "~ 1"])
def test_a_right_propensity_mends_a_wrong_main_effect_beyond_the_clip(variance):
    data = cohort(60_000, -5, 2).assign(y=lambda d: d.y + d.x**2)
    results = fitted("y ~ x", data, variance=variance)
    assert results.propensity_model.n_floored > 10_000
    assert (abs(results.tvalues) < 3).all()


@pytest.mark.parametrize("target", ["treated", "overlap"])
def test_a_target_that_divides_by_no_small_propensity_is_not_clipped(target):
    results = fitted("y ~ 1", cohort(100_000, -5.3), controls="~ x")
    assert abs(results.average_effect(target=target).summary_frame().effect[0]) < 0.08
    assert abs(results.balance(target).summary_frame().smd_after[0]) < 0.05


def test_the_floor_follows_the_share_of_the_arm():
    data = cohort(40_000, -5.3)
    with pytest.warns(match=f"clipped at {0.05 * data.arm.mean():.2g} in"):
        results = fitted("y ~ x", data)
    assert results.fitted_propensity[1].mean() == pytest.approx(data.arm.mean(), rel=0.02)
    assert results.weights.max() <= 20 / data.arm.mean() * (1 + 1e-9)
