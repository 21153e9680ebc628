import pickle

import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import StorageError
from tests.storage.documents import document, tagged, write_document


def model(trial, **options):
    options = {"main_effect": "~ x1", "cv": 2, "repeats": 1} | options
    return sdf.rdlearning("y ~ x1 + x2", trial, "arm", **options)


def test_only_the_changed_settings_are_stored(trial, path):
    learners = [Ridge(alpha=2), XGBRegressor(n_estimators=2)]
    results = model(trial, main_effect=learners, propensity=LogisticRegression(), cv=KFold(2)).fit()
    results.save(path)
    assert {one[1][1]: dict(one[2][1]) for one in tagged(document(path), "learner")} == {
        "Ridge": {"alpha": 2},
        "XGBRegressor": {"n_estimators": 2},
        "LogisticRegression": {},
        "KFold": {"n_splits": 2},
    }


@pytest.mark.parametrize(
    "law",
    [stats.loguniform(1, 500), stats.randint(low=1, high=99), stats.rv_discrete(values=([9], [1]))],
)
def test_a_search_over_a_distribution_refits_alike(trial, reloaded, law):
    search = RandomizedSearchCV(Ridge(), {"alpha": law}, n_iter=1, cv=2)
    results = model(trial, main_effect=search).fit()
    assert reloaded(results).model.fit().params.equals(results.params)


def test_a_missing_step_costs_only_the_refit_and_is_named(trial, path):
    results = model(trial, main_effect=make_pipeline(StandardScaler(), Ridge())).fit()
    results.save(path)
    changed = document(path)
    for learner in tagged(changed, "learner"):
        learner[1][1] = learner[1][1].replace("StandardScaler", "Gone")
    write_document(path, changed)
    loaded = pickle.loads(pickle.dumps(sdlearn.load(path)))
    assert loaded.predict(trial).equals(results.predict(trial))
    with pytest.raises(StorageError, match="saved Gone cannot be rebuilt"):
        loaded.value()
