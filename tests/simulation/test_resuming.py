"""A resumed study holds the results of the methods that it was given, and no others."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

import sdlearn.formula.api as sdf
from sdlearn.simulation import Scenario, TrialSplits, paper_scenario, run_study
from tests.trials import make_trial

DESIGNS = {"two": paper_scenario(1, p=6)}
LEARNER = Ridge()


def study(method, designs=DESIGNS, **options):
    return run_study(designs, {"one": method}, 2, n_test=100, per_run=True, **options)


def test_a_changed_learner_runs_afresh(tmp_path, monkeypatch):
    def method(train):
        return sdf.rdlearning("y ~ x1 + x2", train, "arm", main_effect=LEARNER, repeats=1).fit()

    before = study(method, directory=tmp_path)
    pd.testing.assert_frame_equal(study(method, directory=tmp_path), before)  # even the seconds
    monkeypatch.setitem(globals(), "LEARNER", DummyRegressor())
    after = study(method, directory=tmp_path).prediction_error
    assert after.equals(study(method).prediction_error)
    assert not after.equals(before.prediction_error)


def test_resuming_repeats_a_few_runs_and_trusts_the_rest(tmp_path):
    calls = []

    def method(train):
        calls.append(1)
        return lambda test: 1 * (test.x1 > train.y.mean())

    def counted(runs):
        calls.clear()
        run_study(DESIGNS, {"one": method}, runs, n_test=100, directory=tmp_path)
        return len(calls)

    assert [counted(8), counted(8), counted(30), counted(30)] == [8, 1, 23, 3]


def test_a_method_that_reads_a_file_runs_afresh(tmp_path):
    setting = tmp_path / "arm.txt"

    def method(train):
        return lambda test: int(setting.read_text())

    def misclassified(arm):
        setting.write_text(arm)
        return study(method, directory=tmp_path).misclassification

    np.testing.assert_allclose(misclassified("0") + misclassified("1"), 1)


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
