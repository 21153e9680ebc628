"""The gain curve of a policy, against sums by hand and against the values of fixed rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
N = 200


def drawn(figure):
    """The curve and half the width of its band, by the share treated."""
    ax = figure.axes[0]
    shares, gain = max((line.get_xydata() for line in ax.lines), key=len).T
    edge = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return pd.DataFrame({"gain": gain, "half": (edge.max() - edge.min()).to_numpy() / 2}, shares)


def fitted(trial, formula="y ~ x1", main_effect="~ x1 + x2", **options):
    model = sdf.rdlearning(formula, trial, "arm", main_effect=main_effect, repeats=1, **options)
    return model.fit()


@pytest.mark.parametrize(("arms", "maximize"), [("ab", True), ("abc", True), ("abc", False)])
def test_a_point_of_the_curve_is_the_value_of_treating_that_share(arms, maximize):
    results, new = fitted(make_trial(N, arms), maximize=maximize), make_trial(N, arms, seed=1)
    curve, sign = drawn(results.policy().plot(data=new)), 1 if maximize else -1
    gains = sign * pd.DataFrame(results.predict(new)).set_axis([*arms[1:]], axis=1)
    order = gains.max(axis=1).rank(ascending=False)
    for share in (0.26, 0.5, 0.84, 1.0):  # among fewer rows, `compare` has a floor on the variance
        top = gains.idxmax(axis=1).where(order <= round(share * N), "a")
        found = sdlearn.compare({"rule": results, "top": top}, new).differences()
        gap = found.loc["top", "all a"]
        by_value = sign * gap.difference, gap.ci_upper - gap.difference
        assert_allclose(curve.loc[share], by_value, rtol=1e-8)


def test_on_the_fitted_rows_it_ends_at_the_cross_validated_gap_between_the_arms():
    results = fitted(make_trial(N))
    values = results.value().summary_frame().value
    curve = drawn(results.policy().plot())
    assert_allclose(curve.gain[[0.0, 1.0]], [0, values["all b"] - values["all a"]], atol=1e-12)


def without_noise(seed):
    """The outcome model is exact, so each row's score is its own effect."""
    trial = make_trial(N, seed=seed)
    trial = trial.assign(level=(2 * trial.x1).round())
    trial["effect"] = 0.5 + trial.level
    return trial.assign(y=trial.m + (trial.arm == "b") * trial.effect)


def test_it_sums_the_effects_less_the_threshold_and_treats_ties_in_part():
    results, new = fitted(without_noise(0), "y ~ level", "~ m + level"), without_noise(1)
    curve = drawn(results.policy(threshold=0.3).plot(alpha=0.1, data=new))
    net = new.effect.sort_values(ascending=False) - 0.3
    for share, (gain, half) in curve.iterrows():
        treated = pd.Series(np.arange(N) < round(share * N), net.index)
        parts = net * treated.groupby(net).transform("mean")
        assert_allclose([gain, half], [parts.mean(), stats.norm.isf(0.05) * parts.sem()], atol=1e-6)
