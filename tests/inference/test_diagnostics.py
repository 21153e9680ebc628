import numpy as np
import pandas as pd
import pytest

import sdlearn.formula.api as sdf
from benchmarks.designs import DESIGNS
from benchmarks.harness import advises_sandwich
from sdlearn.exceptions import BiasWarning, PropensityWarning
from tests.trials import known_model, make_trial, quick_model


def test_advice_on_a_wrong_variance_and_on_few_rows():
    assert advises_sandwich(known_model(make_trial(1000), variance=0.3).fit())
    few = known_model(make_trial(60)).fit()
    assert "few rows per coefficient" in str(few.summary())
    assert not advises_sandwich(few.get_robustcov_results("sandwich"))


def test_advice_is_rare_on_good_data():
    fits = (known_model(make_trial(600, seed=seed)).fit() for seed in range(40))
    assert sum(map(advises_sandwich, fits)) <= 4


@pytest.mark.parametrize(
    ("n_events", "variance", "noted"),
    [(30, "loglinear", True), (970, "loglinear", True), (30, None, False), (300, "~ x1", False)],
)
def test_note_on_rare_events(n_events, variance, noted):
    trial = make_trial(1000).assign(y=np.arange(1000) < n_events)
    results = sdf.sdlearning("y ~ x1 + x2", trial, "arm", variance=variance).fit("sandwich")
    assert ("Only 30 rows differ" in results.summary().extra_txt) == noted
    assert ("few events" in " ".join(results.summary().extra_txt.split())) == noted


def test_a_small_continuous_sample_has_no_note_on_events():
    assert "commonest" not in str(quick_model(make_trial(50)).fit().summary())


def test_notes_on_clusters(trial):
    assert "ignore the clusters" in str(known_model(trial, groups="site").fit("HC1").summary())
    assert "only 8 clusters" in str(known_model(trial, groups=trial.site % 8).fit().summary())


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
    with pytest.warns(PropensityWarning, match=r"clipped at 0.01 in \d+ row"):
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
