import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sdlearn.inference.validation import validate

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import BiasWarning
from tests.trials import design, known_model, make_trial, quick_model, wide_formula

TRUE_GAIN = 0.0625  # of the best rule over "b" for everyone: E max(-(0.5 + x1), 0)


def test_ipw_is_the_papers_formula():
    train, new = (make_trial(400, seed=seed, shares=[0.3, 0.7]) for seed in (0, 1))
    results = quick_model(train, propensity=0.7).fit()
    weights = (results.recommend(new) == new.arm) / np.where(new.arm == "b", 0.7, 0.3)
    value = results.value(new, method="ipw")
    assert value.estimate == pytest.approx((weights * new.y).sum() / weights.sum(), rel=1e-12)
    assert value.summary_frame().value["all a"] == pytest.approx(new.y[new.arm == "a"].mean())
    assert value.shares["a"] == (results.recommend(new) == "a").mean()


def test_aipw_finds_the_true_gain_over_the_best_arm():
    value = quick_model(make_trial(4000)).fit().value(make_trial(20_000, seed=1))
    gain = value.differences().loc["rule", "all b"]
    assert abs(gain.difference - TRUE_GAIN) < 3 * gain.std_err < 0.04
    assert value.beats_every_arm()
    assert "better than every single arm" in str(value.summary())


def test_no_row_judges_a_rule_that_it_trained():
    trial = make_trial(300, noise_columns=60)
    trial["y"] = np.random.default_rng(1).normal(size=300)
    results = sdf.dlearning(wide_formula(trial), trial, "arm").fit()
    with pytest.warns(BiasWarning, match="were used to fit the rule"):
        flattered = results.value(trial, "ipw")
    assert flattered.beats_every_arm()
    assert not results.value(method="ipw").beats_every_arm()


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_copies_of_a_row_in_one_cluster_add_no_precision(trial, method):
    new = make_trial(300, seed=1).assign(site=range(300))
    results = quick_model(trial, groups="site").fit()
    once, fourfold = results.value(new, method), results.value(pd.concat([new] * 4), method)
    assert fourfold.se == pytest.approx(once.se, rel=0.05)


def test_smaller_is_better(trial):
    up, down = quick_model(trial).fit(), quick_model(trial, maximize=False).fit()
    assert up.params.equals(down.params)
    assert (up.recommend() != down.recommend()).all()
    assert down.value().estimate < up.value().estimate
    assert down.validate().areas.area["Qini"] == pytest.approx(
        up.validate().areas.area["Qini"], rel=0.01
    )


def test_compare_pairs_fits_and_own_rules(three_arms):
    plain = quick_model(three_arms).fit()
    rules = {
        "plain": plain,
        "other reference": quick_model(three_arms, reference="c").fit(),
        "lasso": quick_model(three_arms).fit_regularized(),
        "own": pd.Series(np.where(three_arms.x1 > -0.5, "c", "a"))[::-1],
        "always c": "c",
    }
    comparison = sdlearn.compare(rules)
    assert comparison.estimate["plain"] == pytest.approx(plain.value().estimate)
    assert comparison.estimate["own"] > comparison.estimate["always c"]
    differences = comparison.differences()
    assert differences.difference["plain", "other reference"] == 0
    assert differences.pvalue["always c", "all c"] == 1
    assert differences.std_err["plain", "lasso"] < comparison.se["plain"] / 2


def test_new_data_in_each_form(trial):
    new = make_trial(seed=1)
    arrays = (new.y, design(new, "x1", "x2"), new.arm)
    by_formula = sdf.dlearning("y ~ center(x1) + x2", trial, "arm").fit()
    by_arrays = sdlearn.DLearning(trial.y, design(trial, "x1", "x2"), trial.arm).fit()
    expected = by_formula.value(new).estimate
    for results, data in [
        (by_formula, sdf.dlearning("y ~ center(x1) + x2", new, "arm")),
        (by_arrays, arrays),
        (by_arrays, sdlearn.DLearning(*arrays)),
        (by_arrays, new.assign(const=1)),
    ]:
        assert results.value(data).estimate == pytest.approx(expected)


def test_value_errors(trial):
    results = known_model(trial, propensity=np.full(240, 0.5)).fit()
    with pytest.raises(ValueError, match="propensity was given as values"):
        results.value(make_trial(seed=1))
    with pytest.raises(ValueError, match="at least one fitted result"):
        sdlearn.compare({"own": trial.arm})
    with pytest.raises(ValueError, match="same rows"):
        sdlearn.compare({"all": results, "some": known_model(trial[:200]).fit()})
    with pytest.raises(ValueError, match="'c', which are not among the fitted arms"):
        sdlearn.compare({"fit": results, "own": "c"})


def test_curves_match_their_closed_forms():
    predicted = (np.arange(4000) + 0.5) / 4000
    noise = np.random.default_rng(0).normal(size=4000)
    parts, options = np.zeros(4000), {"n_groups": 4, "sign": 1.0, "seed": 0}
    exact = validate(predicted, predicted, parts, None, **options)
    share = np.arange(1, 101) / 100
    assert_allclose(exact.qini, share * (1 - share) / 2, atol=1e-6)
    assert_allclose(exact.observed, [0.125, 0.375, 0.625, 0.875])
    bridge = validate(predicted, noise, parts, None, **options).qini_covariance[49, 49]
    assert bridge == pytest.approx(0.25 / 4000, rel=0.25)


def test_a_true_model_is_calibrated():
    found = quick_model(make_trial(3000)).fit().validate(make_trial(6000, seed=1))
    table = found.calibration
    assert ((table.observed - table.predicted).abs() < 4 * table.std_err).all()
    assert abs(found.areas.area["Qini"] - 1 / 6) < 3 * found.areas.std_err["Qini"]
