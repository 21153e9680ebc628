"""What a statsmodels user types either works, or is told what to do instead."""

import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import xgboost

import sdlearn
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.results import api
from tests.trials import known_model, make_trial, quick_model


@pytest.fixture(scope="module")
def model():
    return known_model(make_trial(), "y ~ x1")


def test_exog_names_the_new_rows(model):
    results, new = model.fit(), pd.DataFrame({"x1": [0.2, -0.9]})
    for one in (results, results.contrast("b")):
        assert one.predict(exog=new).equals(one.predict(new))
        assert one.get_prediction(exog=new).predicted_mean.tolist() == one.predict(new).tolist()
    assert results.recommend(exog=new).tolist() == ["b", "a"]
    with pytest.raises(InputTypeError, match="only one"):
        results.predict(new, exog=new)


def test_the_model_has_its_formula(model):
    assert model.formula == model.fit().contrast("b").model.formula == "y ~ x1"


def test_what_is_absent_points_to_what_works(model):
    results = model.fit()
    for owner, name, advice in [
        (model, "predict", r"fit\(\).predict"),
        (results.contrast("b").model, "predict", r"fit\(\).predict"),
        (results, "summary2", "summary_frame"),
        (results, "aic", "compare"),
        (model.fit_regularized(0.1), "summary2", "summary"),
    ]:
        with pytest.raises(AttributeError, match=advice):
            getattr(owner, name)


def test_fitting_leaves_no_global_setting_changed():
    def settings():
        _, key, position, *_ = np.random.get_state()
        generators = key.tolist(), position, random.getstate()
        return xgboost.get_config(), list(warnings.filters), np.geterr(), generators

    # A library may add a filter of its own when it is first imported.
    import sklearn.linear_model  # noqa: F401

    before = settings()
    model = known_model(make_trial(120), main_effect=["lasso", "xgboost"], cv=2, repeats=1)
    model.fit_regularized().post_selection()
    assert settings() == before


def test_results_are_instances_of_their_documented_classes(model):
    results, lasso = model.fit(), model.fit_regularized(0.1)
    for held, cls in [
        (results, api.SDLearningResults),
        (results.adaptive, api.SDLearningResults),
        (pickle.loads(pickle.dumps(results)), api.SDLearningResults),
        (results.contrast("b"), api.ContrastResults),
        (lasso.post_selection(), api.PostSelectionResults),
    ]:
        assert type(held) is cls


def test_the_covariance_takes_statsmodels_arguments(model):
    results = model.fit()
    matrix = results.cov_params()
    assert results.cov_params(column=1) == matrix.loc["x1", "x1"]
    assert results.cov_params(r_matrix=np.array([1, 1])) == pytest.approx(matrix.sum().sum())
    assert results.cov_params(scale=2).equals(2 * matrix)


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
def test_pooled_results_offer_only_what_they_can_do(model):
    pooled = sdlearn.pool([model.fit(), known_model(make_trial(seed=1), "y ~ x1").fit()])
    offered = {name for name in dir(pooled) if not name.startswith("_")}
    assert {"params", "policy", "average_effect"} <= offered
    assert all(hasattr(pooled, name) for name in offered)
    assert not {"value", "weights", "plot_effect", "aic"} & offered
    with pytest.raises(InputError, match="value needs one set of rows"):
        pooled.value()


def test_a_contrast_reads_a_threshold_as_its_fit_does():
    trial = make_trial().assign(y=lambda data: np.exp(data.y / 4))
    results = quick_model(trial, "y ~ x1", link="log").fit()
    verdicts = results.contrast("b").who_benefits(threshold=1.1)
    assert str(verdicts.summary()) == str(results.who_benefits(threshold=1.1).summary())


@pytest.mark.parametrize("name", ["params", "bse", "pvalues", "normalized_cov_params", "rsquared"])
def test_a_figure_can_be_replaced_for_a_table(name):
    results = known_model(make_trial()).fit()
    for one in (results, results.contrast("b")):
        setattr(one, name, 7)
        assert getattr(one, name) == 7
