import warnings
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingRegressor, StackingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from tests.trials import quick_model


def fit(trial, learner, **options):
    return quick_model(trial, main_effect=learner, repeats=1, cv=3, **options).fit()


class Witness(LinearRegression):
    seen: ClassVar[list] = []

    def fit(self, features, target, sample_weight=None):
        self.seen.append((features, target))
        return super().fit(features, target, sample_weight)


def test_it_gets_named_standardised_columns_and_the_outcome_as_it_is(trial):
    fit(trial, Witness(), controls="~ x3")
    features, target = Witness.seen[-1]
    assert list(features) == ["x1", "x2", "x3", f"arm={features.columns[3][-1]}"] + [
        f"{name}*{features.columns[3]}" for name in ("x1", "x2")
    ]
    assert np.isin(target, trial.y).all()
    assert features.x1.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "wrapped",
    [
        make_pipeline(make_pipeline(Ridge(1e-9))),
        GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1e-9]}, cv=2),
    ],
    ids=["pipeline", "search"],
)
def test_weights_reach_it_through_wrappers(trial, wrapped):
    assert_allclose(fit(trial, wrapped).params, fit(trial, Ridge(1e-9)).params, rtol=1e-7)


def test_the_summary_says_if_it_takes_no_weights(trial):
    assert "KNeighborsRegressor" in fit(trial, KNeighborsRegressor()).summary().extra_txt
    assert "Ridge" not in fit(trial, Ridge()).summary().extra_txt


def test_groups_reach_a_search(trial):
    search = GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=GroupKFold(2))
    found, bare = (fit(trial, one, groups="site") for one in (search, Ridge(1e-9)))
    assert_allclose(found.params, bare.params, rtol=1e-7)


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(2, shuffle=True)),
        StackingRegressor([("bag", BaggingRegressor(Ridge(), 2))], Ridge(), cv=2),
    ],
    ids=["splitter", "stack"],
)
def test_the_seed_reaches_everything_nested(trial, learner):
    assert fit(trial, learner).params.equals(fit(trial, learner).params)


class Grumbler(LinearRegression):
    def fit(self, features, target, sample_weight=None):
        warnings.warn("not happy", stacklevel=1)
        return super().fit(features, target, sample_weight)


def test_its_warning_reaches_the_user_once(trial):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(trial, Grumbler())
    assert [str(one.message) for one in caught].count("not happy") == 1
