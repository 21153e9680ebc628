"""A kernel rule's bands, importance and percentiles, where the penalty is given."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.trials import known_model, make_trial


def printed(results, label):
    line = re.search(rf"^{label}\s+([-\d. ]+)$", str(results.summary()), re.MULTILINE)
    return [float(one) for one in line[1].split()]


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_a_linear_rules_importance_is_each_slope_times_its_spread(arms):
    trial = make_trial(190, arms)
    trial["y"] += (trial.arm == "b") * trial.x3
    results = known_model(trial, "y ~ x1 + x3").fit_kernel("linear", alpha=5)
    x = trial[["x1", "x3"]].to_numpy()
    effects = np.column_stack([np.zeros(190), results.predict()])
    slopes = np.linalg.lstsq(np.column_stack([np.ones(190), x]), effects, rcond=None)[0][1:]
    first, second = np.triu_indices(len(arms), 1)
    variances = np.mean((slopes[:, first] - slopes[:, second]) ** 2, axis=1) * x.var(axis=0)
    total = np.var(effects[:, first] - effects[:, second], axis=0).mean()
    # The package shuffles a thousand rows, which errs by a few percent.
    assert_allclose(results.importance.importance, np.sqrt(variances), rtol=0.06)
    assert_allclose(results.importance.share, variances / total, rtol=0.12)
    assert np.isinf(results.importance.length_scale).all()


@pytest.mark.parametrize("maximize", [True, False])
def test_the_summary_describes_the_predictions(maximize):
    trial = make_trial(190, "abc")
    model = known_model(trial, maximize=maximize)
    results = model.fit_kernel(alpha=0.5, length_scale=0.8)
    assert_allclose(results.importance.length_scale, 0.8)
    for arm in "bc":
        expected = np.percentile(results.predict()[arm], [5, 25, 50, 75, 95])
        assert_allclose(printed(results, f"{arm} vs a"), expected, atol=1e-3)
    text, chosen = " ".join(str(results.summary()).split()), results.recommend()
    assert f"another arm for {np.mean(chosen != model.fit().recommend()):.0%}" in text
    for arm in "abc":
        assert f"{arm} for {np.mean(chosen == arm):.0%}" in text


def test_bands_are_normal_intervals_around_the_predictions():
    results = known_model(make_trial(190)).fit_kernel(alpha=2)
    band = results.get_prediction().summary_frame(alpha=0.1)
    assert_allclose(band["mean"], results.predict())
    assert_allclose(band.mean_ci_upper - band["mean"], stats.norm.isf(0.05) * band.mean_se)
