import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.designs import DESIGNS
from sdlearn import RDLearning, VarianceSettings
from sdlearn.nuisance import folds as folding
from tests.trials import make_trial, quick_model

NAMES = ["lasso", "spline", "forest", "xgboost", "superlearner"]
QUADRATIC = make_pipeline(PolynomialFeatures(2), Ridge(100))


@pytest.mark.parametrize("scheme", ["efficient", "published"])
@pytest.mark.parametrize("learner", [*NAMES, "loglinear", "~ x2", QUADRATIC, ["lasso", Ridge()]])
def test_each_variance_learner_finds_the_funnel(learner, scheme):
    trial = make_trial(800)
    results = quick_model(trial, variance=learner, scheme=scheme).fit()
    assert np.corrcoef(np.log(results.fitted_variance["a"]), np.log(trial.v))[0, 1] > 0.7


@pytest.mark.parametrize("learner", [*NAMES, "auto", LinearRegression(), ["forest", "~ x1 + x2"]])
def test_main_effect_is_the_plain_mean_over_unequal_arms(learner):
    trial = make_trial(1500, shares=[0.2, 0.8])
    trial["y"] += 2 * np.where(trial.arm == "b", 1, -1)
    error = (
        quick_model(trial, main_effect=learner, variance=None).fit().fitted_main_effect - trial.m
    )
    assert abs(error.mean()) < 0.35  # the mean outcome is 1.35 away
    assert error.std() < 0.7


def test_auto_compares_the_papers_learners_and_is_calibrated():
    results = quick_model(make_trial(1000, arm_variance=[1, 6]), variance="auto").fit()
    table = results.variance_model.cv_table
    assert {"lasso", "forest", "xgboost", "loglinear"} <= set(table.index)
    assert results.variance_model.selected == table.deviance.idxmin()
    assert np.mean(results.wls.wresid**2) == pytest.approx(1, abs=0.03)
    assert 4 < (results.fitted_variance.b / results.fitted_variance.a).median() < 8


def test_constant_variance_gives_nearly_constant_weights():
    weights = DESIGNS["constant"].draw(np.random.default_rng(0), 1000).model().fit().weights
    assert weights.std() / weights.mean() < 0.2


def test_variance_settings():
    trial = make_trial(800, arm_variance=[1, 6])
    settings = VarianceSettings("loglinear", sees_arm=False, loss="squared_error", floor=0.5)
    results = quick_model(trial, variance=settings).fit()
    assert results.fitted_variance.a.equals(results.fitted_variance.b)
    assert "squared_error" in results.variance_model.cv_table
    assert results.variance_model.n_floored > 0
    noise = (trial.v * np.where(trial.arm == "a", 1, 6)).mean()
    assert results.fitted_variance.a.min() == pytest.approx(0.5 * noise, rel=0.2)


def test_a_variance_formula_may_name_the_arm():
    trial = make_trial(2000, arm_variance=[1, 6])
    variance = quick_model(trial, variance="~ arm * x2", reference="b").fit().fitted_variance
    assert 4.5 < (variance.b / variance.a).median() < 8


@pytest.mark.parametrize(
    "propensity", ["auto", "~ x1 + x2", RandomForestClassifier(20, min_samples_leaf=60)]
)
def test_estimated_propensities(propensity):
    trial = DESIGNS["confounded"].draw(np.random.default_rng(0), 1500)
    results = trial.model(RDLearning, propensity=propensity, main_effect=None).fit()
    assert np.corrcoef(results.fitted_propensity[1], trial.propensity[:, 1])[0, 1] > 0.8
    assert "estimated propensities" in str(results.summary())


@pytest.mark.parametrize("form", ["~ x2", ["x2"], "table"])
def test_controls_sharpen_but_stay_out_of_the_rule(trial, form):
    trial["y"] += 5 * trial.x2
    options = {"main_effect": "lasso", "variance": None}
    controls = trial[["x2", "sex"]] if form == "table" else form
    adjusted = quick_model(trial, "y ~ x1", controls=controls, **options).fit()
    assert list(adjusted.params.index) == ["Intercept", "x1"]
    assert (adjusted.bse < quick_model(trial, "y ~ x1", **options).fit().bse / 2).all()


def test_folds_are_stratified_and_keep_clusters_whole(trial):
    plain = quick_model(trial)._data.sample
    counts = [
        np.bincount(plain.arm[fold.test]) for fold in folding.make_folds(plain, 5, 0, None).each
    ]
    assert np.ptp(counts, axis=0).max() <= 1
    clustered = quick_model(trial, groups="site")._data.sample
    for fold in folding.make_folds(clustered, 5, 0, None).each:
        assert not set(trial.site[fold.test]) & set(trial.site[fold.train])


def test_splitters(trial):
    shuffled = quick_model(trial, cv=KFold(3, shuffle=True))
    assert shuffled.fit().params.equals(shuffled.fit().params)
    assert quick_model(trial, cv=GroupKFold(3), groups="site").fit().cov_type == "CR2"


def test_large_data_are_subsampled_but_all_predicted(monkeypatch):
    monkeypatch.setattr(folding, "MAX_TRAINING_ROWS", 500)
    monkeypatch.setattr(folding, "MAX_TUNING_ROWS", 200)
    trial = make_trial(3000)
    results = quick_model(trial, main_effect="auto", variance="auto").fit()
    assert (results.fitted_main_effect - trial.m).abs().max() < 0.6


def test_a_long_tail_takes_every_learner_to_every_split():
    trial = make_trial(300)
    for outcome, thorough in ((trial.y, False), (trial.y > 6, False), (np.exp(trial.y), True)):
        fit = quick_model(trial.assign(y=1.0 * outcome)).fit("sandwich")._fit
        folds = fit.settings.folds(fit.sample)
        assert (folds.leading().n_splits == folds.for_trees().n_splits == 8) == thorough
