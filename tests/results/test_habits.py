"""What a statsmodels user types either works, or is told what to do instead."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
import xgboost

from sdlearn.exceptions import InputTypeError
from tests.trials import known_model, make_trial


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
