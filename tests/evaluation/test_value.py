import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.data.samples.design import StudyDesign
from sdlearn.evaluation.validation import _qini_with_covariance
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
    design = np.zeros(4000), StudyDesign(4000), 0
    share = np.arange(1, 101) / 100
    qini, _ = _qini_with_covariance(predicted, predicted, *design)
    assert_allclose(qini, share * (1 - share) / 2, atol=1e-6)
    bridge = _qini_with_covariance(predicted, noise, *design)[1][49, 49]
    assert bridge == pytest.approx(0.25 / 4000, rel=0.25)


def test_a_true_model_is_calibrated():
    found = quick_model(make_trial(3000)).fit().validate(make_trial(6000, seed=1))
    table = found.calibration
    assert ((table.observed - table.predicted).abs() < 4 * table.std_err).all()
    assert abs(found.areas.area["Qini"] - 1 / 6) < 3 * found.areas.std_err["Qini"]


def test_a_fold_is_judged_by_the_folds_before_it(trial):
    results = known_model(trial).fit()
    found = results._record.cross_validation
    assert np.bincount(found.fold + 1).tolist() == [48, 0, 48, 48, 48, 48]
    earlier, fold = trial[found.fold < 3], trial[found.fold == 3]
    by_hand = known_model(earlier).fit().predict(fold)
    assert_allclose(np.diff(found.effects[found.fold == 3]).ravel(), by_hand)
    assert results.validate().calibration.n.sum() == 192
    assert "192 rows, by sequential 5-fold" in str(results.value().summary())


def test_early_folds_wait_for_enough_rows_and_rules_are_paired_on_the_same_rows():
    trial = make_trial(70)
    results = known_model(trial).fit()
    assert set(results._record.cross_validation.fold) == {-1, 2, 3, 4}
    comparison = sdlearn.compare({"fit": results, "own": "a"}, method="ipw")
    evaluated = trial[results._record.cross_validation.evaluated]
    assert comparison.estimate["own"] == pytest.approx(evaluated.y[evaluated.arm == "a"].mean())


def test_with_no_effect_the_qini_statistic_has_unit_spread():
    def statistic(seed):
        trial = make_trial(200, seed=seed).assign(
            y=np.random.default_rng(seed + 999).normal(size=200)
        )
        options = {"main_effect": "~ x1", "repeats": 1}
        results = sdf.rdlearning("y ~ x1 + x2", trial, "arm", **options).fit()
        return results.validate().areas.statistic["Qini"]

    assert np.std([statistic(seed) for seed in range(50)]) < 1.22


def test_a_final_rule_that_treats_all_is_not_worse_than_treating_all():
    trial = make_trial(300, noise_columns=6)
    trial["y"] = np.random.default_rng(1).normal(size=300) + 1.8 * (trial.arm == "b")
    results = sdf.rdlearning(wide_formula(trial), trial, "arm", main_effect="~ x1").fit()
    assert (results.recommend() == "b").all()
    value = results.value()
    assert value.shares["b"] < 1
    assert value.differences().pvalue["rule", "all b"] == 1
    text = " ".join(str(value.summary()).split())
    assert "gives everyone 'b'" in text
    assert "Its rows in the tables are for the rules relearned on fewer patients." in text
    assert "rule, final rule, relearned" in text


def test_a_verdict_says_worse_when_its_table_does(trial):
    harmful = np.where(trial.x1 > -0.5, "a", "b")
    comparison = sdlearn.compare({"fit": known_model(trial).fit(), "own": harmful})
    assert comparison.differences().ci_upper["own", "all b"] < 0
    assert "'own' is worse than giving everyone" in " ".join(str(comparison.summary()).split())


def test_two_rules_that_part_on_two_rows_are_not_told_apart(trial):
    new = make_trial(400, seed=1)
    twins = new.index[new.arm == "a"][:2]
    new.loc[twins, "y"] += 1
    almost = pd.Series("b", new.index).mask(new.index.isin(twins), "a")
    comparison = sdlearn.compare({"fit": known_model(trial).fit(), "own": almost}, new)
    gap = comparison.differences().loc["own", "all b"]
    whole = comparison.summary_frame().std_err["all a"]
    assert gap.std_err > whole * np.sqrt(2 / 400) / 2
