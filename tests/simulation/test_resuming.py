"""A resumed study holds the results of the methods that it was given, and no others."""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

import sdlearn.formula.api as sdf
from sdlearn.simulation import Scenario, TrialSplits, paper_scenario, run_study
from sdlearn.simulation.fingerprints import fingerprint
from tests.trials import make_trial

DESIGNS = {"two": paper_scenario(1, p=6)}
LEARNER = Ridge()


def study(method, designs=DESIGNS, **options):
    return run_study(designs, {"one": method}, 2, n_test=100, per_run=True, **options)


def method_in(source, **names):
    exec(source, names := {"__name__": "__main__", "np": np, "pd": pd, **names})
    return names["method"]


def test_a_changed_learner_runs_afresh(tmp_path, monkeypatch):
    def method(train):
        return sdf.rdlearning("y ~ x1 + x2", train, "arm", main_effect=LEARNER, repeats=1).fit()

    before = study(method, directory=tmp_path)
    pd.testing.assert_frame_equal(study(method, directory=tmp_path), before)  # even the seconds
    monkeypatch.setitem(globals(), "LEARNER", DummyRegressor())
    after = study(method, directory=tmp_path).prediction_error
    assert after.equals(study(method).prediction_error)
    assert not after.equals(before.prediction_error)


SETTINGS = [
    "K = ?\ndef method(train): return K",
    "def method(train, k=?): return k",
    "def a(): return ?\ndef b(): return a()\ndef c(): return b()\ndef d(): return c()\n"
    "def e(): return d()\ndef method(train): return e()",
    "K = ?\ndef method(train): return [K for _ in train]",
    "class Settings: k = ?\ndef method(train): return Settings.k",
    "class Method:\n def __call__(self, train): return self.k\nmethod = Method(); method.k = ?",
    "class Base:\n def fit(self, train): return ?\nclass Own(Base): pass\nmethod = Own().fit",
    "K = np.zeros(5000); K[2500] = ?\ndef method(train): return K",
    "K = np.array([1 + ?e-12])\ndef method(train): return K",
    "K = pd.DataFrame({'k': [0] * 99 + [?] + [0] * 99})\ndef method(train): return K",
    "K = np.random.default_rng(?)\ndef method(train): return K",
    "cut = ?\ndef method(train): return 'y ~ I(x1 > cut)'",
    "cut = ?\ndef method(train, x='x1'): return f'y ~ I({x} > cut)'",
    "import functools\nmethod = functools.partial(max, ?)",
    "import functools\n@functools.cache\ndef k(): return ?\ndef method(train): return k()",
    "import types\nown = types.ModuleType('own'); own.k = ?\ndef method(train): return own.k",
    "import types\nown = types.ModuleType('own'); own.k = ?; NAME = 'k'\n"
    "def method(train): return getattr(own, NAME)",
    "def method(train):\n with open('log', 'a') as file: file.write('?')",
]


@pytest.mark.parametrize("source", SETTINGS)
def test_whatever_a_method_reaches_is_in_its_fingerprint(source):
    first, again, other = (fingerprint(method_in(source.replace("?", k))) for k in "112")
    assert first == again != other
    assert None not in (first, other)


@pytest.mark.parametrize(
    "source",
    [
        "def method(train): return pd.read_csv('settings.csv')",
        "from pandas import read_csv as table\ndef method(train): return table('settings.csv')",
        "def method(train): print(next(open('settings.txt')))",
        "def method(train):\n with open('log', 'a') as log: log.write(next(open('settings.txt')))",
        "import os\ndef method(train): return os.environ['ALPHA']",
        "from os import getenv as setting\ndef method(train): return setting('ALPHA')",
        "def method(train): return globals()['K']",
        "import threading\nLOCK = threading.Lock()\ndef method(train): return LOCK",
    ],
)
def test_a_method_that_looks_outside_has_no_fingerprint(source):
    assert fingerprint(method_in(source)) is None


def test_a_method_that_reads_a_file_runs_afresh(tmp_path):
    setting = tmp_path / "arm.txt"

    def method(train):
        return lambda test: int(setting.read_text())

    def misclassified(arm):
        setting.write_text(arm)
        return study(method, directory=tmp_path).misclassification

    np.testing.assert_allclose(misclassified("0") + misclassified("1"), 1)


@pytest.mark.parametrize("installed", [False, True])
def test_an_edit_to_the_users_package_is_seen(installed, tmp_path, monkeypatch):
    home = tmp_path / ("site-packages" if installed else "project")
    (home / "own_rules").mkdir(parents=True)
    (home / "own_rules" / "__init__.py").write_text("__version__ = '1'")
    (home / "own_rules-1.dist-info").mkdir()
    (home / "own_rules-1.dist-info" / "direct_url.json").write_text('{"dir_info": {}}')
    monkeypatch.syspath_prepend(home)

    def after_writing(text):
        (home / "own_rules" / "settings.py").write_text(text)
        found = fingerprint(
            method_in("def method(_):\n from own_rules import settings\n settings.K")
        )
        for name in ("own_rules", "own_rules.settings"):
            sys.modules.pop(name, None)
        return found

    assert after_writing("K = 1") == after_writing("K = 1") != after_writing("K = 20")


def test_a_design_that_differs_only_in_its_truth_runs_afresh(tmp_path):
    def value(design):
        return study(lambda _: lambda _: "b", {"d": design}, directory=tmp_path).value.tolist()

    trial = make_trial().assign(p=np.linspace(0.2, 0.8, 240), q=np.linspace(0.8, 0.2, 240))
    known = TrialSplits(trial, "y", "arm", 100, {"a": "q", "b": "p"})
    assert value(TrialSplits(trial, "y", "arm", 100)) != value(known)

    def misclassified(sign):
        design = Scenario(lambda x: x[:, 0], lambda x: np.full(len(x), sign * 1e-300))
        return study(lambda _: lambda _: 1, {"d": design}, directory=tmp_path).misclassification

    assert misclassified(1).tolist() == [0, 0]
    assert misclassified(-1).tolist() == [1, 1]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_each_run_keeps_its_own_warning_on_any_back_end(backend):
    def method(train):
        np.linalg.svd(np.ones((150, 150)))  # lets another thread in
        warnings.warn(f"first outcome {train.y[0]}", stacklevel=1)
        return lambda test: 1

    serial, filters = study(method).drop(columns="seconds"), list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        spread = study(method, n_jobs=2).drop(columns="seconds")
    pd.testing.assert_frame_equal(spread, serial)
    assert spread.warning.nunique() == 2
    assert warnings.filters == filters


@pytest.mark.parametrize("labels", [(b"a", b"b"), ((0, "mg"), (5, "mg")), (0, "drug")])
def test_splits_of_a_trial_with_any_labels(labels):
    def value(trial):
        def method(train):
            return sdf.dlearning("y ~ x1", train, "arm").fit()

        return study(method, {"d": TrialSplits(trial, "y", "arm", 100)}).value

    trial = make_trial()
    relabelled = trial.assign(arm=[labels[arm == "b"] for arm in trial.arm])
    np.testing.assert_allclose(value(relabelled), value(trial), equal_nan=False)
