import numpy as np
import pandas as pd
import pytest

import sdlearn.formula.api as sdf
from benchmarks.designs import DESIGNS
from benchmarks.harness import advises_sandwich
from sdlearn.exceptions import BiasWarning, CovarianceWarning, PropensityWarning
from tests.trials import known_model, make_trial, quick_model


def notes(results):
    return " ".join(results.summary().extra_txt.split())


def test_a_wrong_variance_is_advised_on_and_warned_of():
    for variance, word in ((0.3, "too narrow"), (9.0, "too wide")):
        with pytest.warns(CovarianceWarning, match=f"{word}. Switch to cov_type='sandwich'"):
            results = known_model(make_trial(1000), variance=variance).fit()
        assert advises_sandwich(results)
        assert not advises_sandwich(results.get_robustcov_results("sandwich"))


def test_advice_on_few_rows():
    assert "few rows per coefficient" in notes(known_model(make_trial(60)).fit())


def test_advice_is_rare_on_good_data():
    fits = (known_model(make_trial(600, seed=seed)).fit() for seed in range(40))
    assert sum(map(advises_sandwich, fits)) <= 4


@pytest.mark.parametrize("groups", [None, "site"])
def test_every_summary_compares_the_sandwich(trial, groups):
    model = known_model(trial, groups=groups)
    robust = model.fit("sandwich" if groups is None else None)
    ratios = robust.bse / model.fit("asymptotic").bse
    for results in (robust, model.fit("asymptotic")):
        assert f"errors {ratios.min():.2f} to {ratios.max():.2f} times" in str(results.summary())


@pytest.mark.parametrize(("n_events", "noted"), [(12, True), (988, True), (40, False)])
def test_note_on_very_few_events(n_events, noted):
    trial = make_trial(1000).assign(y=np.arange(1000) < n_events)
    text = notes(sdf.sdlearning("y ~ x1 + x2", trial, "arm", variance="loglinear").fit("sandwich"))
    assert ("Only 12 rows differ" in text) == noted
    assert "variance=None" not in text


def test_a_small_continuous_sample_has_no_note_on_events():
    assert "commonest" not in str(quick_model(make_trial(50)).fit().summary())


def test_notes_on_clusters(trial):
    for kind in ("HC1", "asymptotic"):
        text = notes(known_model(trial, groups="site", variance=0.1).fit(kind))
        assert "ignore the clusters" in text
        assert "'sandwich'" not in text
    assert "only 8 clusters" in notes(known_model(trial, groups=trial.site % 8).fit())
    twenty = known_model(trial, groups=trial.site % 20)
    assert "only 20 clusters" in notes(twenty.fit("cluster"))
    assert "only 20 clusters" not in notes(twenty.fit())


def test_a_note_on_one_dominant_cluster(trial):
    merged = trial.site.clip(upper=8)
    assert "two thirds" in notes(known_model(trial, groups=merged).fit())
    assert "two thirds" not in notes(known_model(trial, groups="site").fit())


def test_a_level_in_one_cluster_warns(trial):
    with pytest.warns(CovarianceWarning, match="One cluster alone"):
        results = known_model(trial, "y ~ x1 + I(site == 3)", groups="site").fit()
    assert "One cluster alone" in notes(results)


def test_a_visit_that_every_patient_has_does_not_predict_the_arm():
    trial = make_trial(300).assign(patient=np.arange(300) // 3, visit=np.arange(300) % 3 * 0.1)
    trial["arm"] = np.where(trial.patient % 3, "a", "b")
    assert "predict the arm" not in notes(known_model(trial, "y ~ visit", groups="patient").fit())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two_to_one", "allocation is unequal"),
        ("confounded", "assignment depends on the covariates"),
        ("noisy_arm", "residual variance differs by arm"),
    ],
)
def test_the_published_scheme_warns(name, cause):
    trial = DESIGNS[name].draw(np.random.default_rng(0), 1000)
    with pytest.warns(BiasWarning, match=cause) as caught:
        results = trial.model(scheme="published", main_effect="lasso", variance="~ x2").fit()
    assert caught[0].filename == __file__
    assert "can be biased" in str(results.summary())


def test_a_variance_vector_that_follows_the_arm_warns(trial):
    with pytest.warns(BiasWarning, match="n×K table"):
        known_model(trial, variance=np.where(trial.arm == "a", 1.0, 9.0)).fit()


def test_propensity_warnings():
    trial = make_trial(600)
    with pytest.warns(PropensityWarning, match=r"disagree with the observed shares.*0\.80 given"):
        quick_model(trial, propensity=0.8).fit()
    with pytest.warns(PropensityWarning, match=r"below 0.01 in 1 row"):
        quick_model(trial, propensity=np.r_[0.001, np.full(599, 0.45)]).fit_regularized()
    trial["arm"] = np.where(trial.x1 + trial.x3 / 4 > 0, "a", "b")
    with pytest.warns(PropensityWarning, match="covariates clearly predict"):
        quick_model(trial).fit()
    with pytest.warns(PropensityWarning, match=r"Poor overlap: \d+ of 600 rows"):
        quick_model(trial, propensity="~ x1").fit()


def test_cluster_randomisation_is_not_taken_for_confounding():
    trial, rng = make_trial(4000), np.random.default_rng(0)
    trial["arm"] = np.where(trial.site % 2, "a", "b")
    trial["x3"] = rng.normal(size=40)[trial.site]
    assert "predict the arm" not in str(known_model(trial, "y ~ x3", groups="site").fit().summary())


def moved_target(formula, modifier, seed):
    """x2 drives the variance, and with `modifier` the effect too."""
    rng = np.random.default_rng(seed)
    trial = pd.DataFrame(rng.uniform(-1, 1, (600, 2)), columns=["x1", "x2"])
    trial["arm"] = rng.integers(0, 2, 600)
    noise = np.exp(trial.x2) * rng.normal(size=600)
    trial["y"] = trial.arm * (1 + trial.x1 + modifier * trial.x2) + noise
    options = {"controls": "~ x2", "main_effect": "~ x1 + x2", "variance": "~ x2"}
    results = sdf.sdlearning(formula, trial, "arm", **options).fit()
    return "not for the average patient" in results.summary().extra_txt


@pytest.mark.filterwarnings("ignore:The effect changes with:sdlearn.exceptions.BiasWarning")
def test_the_summary_says_when_the_weights_change_the_target():
    assert all(moved_target("y ~ x1", 2, seed) for seed in range(10))
    assert sum(moved_target("y ~ x1", 0, seed) for seed in range(40)) <= 2
    assert sum(moved_target("y ~ x1 + x2", 2, seed) for seed in range(40)) <= 2


def test_precision_ignores_coding_and_the_reference():
    trial = make_trial(400, "abc")

    def precision(formula, reference):
        known = {"main_effect": "m", "variance": "v", "reference": reference}
        text = sdf.sdlearning(formula, trial, "arm", **known).fit().summary().as_text()
        return float(text.split("Precision:")[1].split()[0])

    assert precision("y ~ x1 + x2", "a") == precision("y ~ I(x1 + 9) + I(x2 - x1)", "c") > 1.2
