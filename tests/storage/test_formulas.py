import functools
import importlib
import pickle
import sys

import pandas as pd
import patsy
import patsy.builtins
import pytest
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import StorageError
from tests.storage.helpers import Cuts

NAMES = {
    "pd": pd,
    "patsy": patsy,
    "spline": patsy.bs,
    "Deviation": patsy.Sum,
    "against_men": functools.partial(patsy.builtins.C, contrast=patsy.Treatment("m")),
    "cuts": Cuts(-0.5, 0.5),
    "scores": pd.Series({"f": 1, "m": 3}),
    "order": pd.CategoricalDtype(["m", "f"]),
    "law": stats.norm(0, 2),
}
HELPER = """
LIMIT = 5

def inner(x):
    return x.clip(upper=LIMIT)

def capped(x):
    return 2 * inner(x)
"""


@pytest.mark.parametrize(
    "terms",
    [
        "spline(x1, df=4) + C(sex, Deviation)",
        "patsy.center(x1) + C(sex, patsy.Helmert())",
        "against_men(sex) + I(x1 > cuts.low)",
        "sex.map(scores) + law.cdf(x1)",
        "sex.astype(order) + I(x1 > x1.median())",
    ],
)
def test_what_a_formula_names_survives(trial, reloaded, terms):
    results, new = sdf.dlearning(f"y ~ {terms}", trial, "arm", eval_env=NAMES).fit(), trial.head(5)
    pickled = pickle.loads(pickle.dumps(results))
    for loaded in (reloaded(results), reloaded(results, remove_data=True), pickled):
        assert loaded.predict(new).equals(results.predict(new))


@pytest.fixture
def helper_from(tmp_path, monkeypatch):
    """Imports the module ``own_code`` afresh from a text."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(text):
        (tmp_path / "own_code.py").write_text(text)
        sys.modules.pop("own_code", None)
        importlib.invalidate_caches()
        return importlib.import_module("own_code")

    yield imported
    sys.modules.pop("own_code", None)


def fit_with(module, trial, formula="y ~ capped(x1)", **options):
    names = {"capped": module.capped, "own": module}
    return sdf.dlearning(formula, trial, "arm", eval_env=names, **options).fit()


@pytest.mark.parametrize(
    ("formula", "old", "new", "remove_data", "message"),
    [
        ("y ~ capped(x1)", "2 *", "3 *", True, "'capped' has changed"),
        # No fitted row reaches the limit, so only the digest can tell.
        ("y ~ capped(x1)", "LIMIT = 5", "LIMIT = 6", False, "'capped' has changed"),
        ("y ~ own.capped(x1)", "upper", "lower", True, "'own' has changed"),
        ("y ~ capped(x1)", "def capped", "def renamed", False, "'capped' is gone"),
    ],
)
def test_a_changed_helper_is_reported(
    trial, path, helper_from, formula, old, new, remove_data, message
):
    results = fit_with(helper_from(HELPER), trial, formula)
    results.save(path, remove_data=remove_data)
    helper_from(HELPER.replace(old, new))
    loaded = sdlearn.load(path)
    assert str(loaded.summary()) == str(results.summary())
    for one in (loaded, loaded.contrast("b"), pickle.loads(pickle.dumps(loaded))):
        with pytest.raises(StorageError, match=message):
            one.predict(trial)


def test_comments_and_docstrings_are_no_change(trial, path, helper_from):
    results = fit_with(helper_from(HELPER), trial)
    results.save(path)
    helper_from("# A note.\n" + HELPER.replace("(x):", '(x):\n    """Words."""'))
    assert sdlearn.load(path).predict(trial).equals(results.predict(trial))


def test_a_changed_helper_of_the_outcome_stops_only_a_new_trial(trial, path, helper_from):
    results = fit_with(helper_from(HELPER), trial, "capped(y) ~ x1")
    results.save(path)
    helper_from(HELPER.replace("2 *", "3 *"))
    loaded = sdlearn.load(path)
    assert loaded.predict(trial).equals(results.predict(trial))
    with pytest.raises(StorageError, match="'capped' has changed"):
        loaded.value(trial)


def test_a_helper_that_changed_after_the_fit_is_refused_at_save(trial, path, helper_from):
    module = helper_from(HELPER)
    results = fit_with(module, trial)
    module.LIMIT = 0
    with pytest.raises(StorageError, match="no longer gives the values that were fitted"):
        results.save(path)
