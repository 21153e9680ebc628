"""Given the same folds, any order of the rows gives the same numbers."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import PredefinedSplit

import sdlearn.formula.api as sdf
from tests.ordinary.trials import fit, followed
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

CASES = {
    "default": ("y ~ x1 + x2", {}),
    "only ties": ("I(y > 3) ~ sex", {}),
    "no main effect": ("y ~ x1", {"main_effect": None, "propensity": "auto", "controls": "~ x2"}),
    "own learner": ("y ~ x1 + sex", {"main_effect": RandomForestRegressor(5)}),
    "counts": ("count ~ x1", {"link": "log", "exposure": "time"}),
    "times": ("time ~ sex", {"status": "died", "horizon": 4}),
    "clusters": ("y ~ x1", {"groups": "site", "cov_struct": "exchangeable"}),
}


@cache
def data():
    trial, rng = make_trial(300, "abc"), np.random.default_rng(0)
    trial["time"], trial["died"] = np.ceil(np.exp(trial.y / 3)), rng.random(300) < 0.8
    return trial.assign(count=rng.poisson(trial.time), fold=trial.site % 3)


def numbers(case, rows):
    formula, options = CASES[case]
    trial = data().iloc[list(rows)]
    model = sdf.sdlearning(formula, trial, "arm", cv=PredefinedSplit(trial.fold), **options)
    results = model.fit()
    frames = [
        results.summary_frame(),
        results.average_effect().summary_frame(),
        results.subgroup_effects(trial.x3 > 0).summary_frame(),
        results.weights.sort_index().to_frame(),
    ]
    if case in ("default", "counts"):
        frames += [results.value().summary_frame(), results.validate(arm="b").areas]
    if case == "default":
        frames += [model.fit_regularized().B, model.fit_kernel(n_landmarks=10).importance]
    return np.concatenate([one.select_dtypes("number").to_numpy().ravel() for one in frames])


as_given = cache(lambda case: numbers(case, range(300)))
sorted_by = st.sampled_from(["y", "time", "arm"]).map(lambda key: data()[key].argsort().tolist())


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=2)
@given(rows=sorted_by | st.integers(0, 99).map(lambda k: np.random.default_rng(k).permutation(300)))
def test_any_order_gives_the_same_numbers(case, rows):
    np.testing.assert_allclose(numbers(case, rows), as_given(case), rtol=1e-4, atol=1e-6)


def test_sorting_by_time_keeps_the_standard_errors():
    """With no covariate that predicts, every row ties in its variance."""
    trial = followed(900).assign(x=lambda d: d.index % 2)
    options = {"status": "died", "horizon": 365, "variance": "auto"}
    errors = [fit("t ~ x", one, **options).bse for one in (trial, trial.sort_values("t"))]
    np.testing.assert_allclose(*errors, rtol=0.05)
