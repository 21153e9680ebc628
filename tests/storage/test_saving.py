import copy
import pickle
import subprocess
import sys
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
import sklearn
from dateutil import tz
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from xgboost import XGBRegressor

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import StorageError
from sdlearn.storage import values
from tests.storage.documents import document
from tests.storage.fixtures import NEW, figures
from tests.trials import design, known_model, quick_model


def test_every_kind_comes_back_whole(kinds, tmp_path):
    for results in kinds.values():
        results.save(tmp_path / "file")
        for loaded in (sdlearn.load(tmp_path / "file"), pickle.loads(pickle.dumps(results))):
            assert str(loaded.summary()) == str(results.summary())
            assert figures(loaded) == figures(results)


def test_a_fresh_process_needs_nothing_from_this_one(kinds, tmp_path):
    results = kinds["plain"]
    results.save(tmp_path / "file")
    (tmp_path / "pickle").write_bytes(pickle.dumps(results))
    report = (
        f"(r.summary(), r.predict({NEW}), r.recommend({NEW}), r.test_heterogeneity(), r.value())"
    )
    script = (
        "import pickle, sdlearn\nLIMIT = np = None\n"
        f"for r in sdlearn.load('file'), pickle.load(open('pickle', 'rb')): print(*{report})"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == 2 * (" ".join(map(str, eval(report, {"r": results}))) + "\n"), run.stderr


def test_the_saved_numbers_outlive_a_change_of_the_estimator(kinds, path, monkeypatch):
    results = kinds["plain"]
    results.save(path)
    summary, robust = str(results.summary()), results.get_robustcov_results("HC3").bse
    for step in ("sample.Scaling.of", "sample.standardise"):
        monkeypatch.setattr(f"sdlearn.data.samples.{step}", None)
    for step in ("overview.Overview.of", "review.IntervalChecks.notes"):
        monkeypatch.setattr(f"sdlearn.analysis.{step}", None)
    monkeypatch.setattr("sdlearn.estimation.regressions.final_regression", None)
    loaded = sdlearn.load(path)
    assert str(loaded.summary()) == summary
    assert loaded.weights.equals(results.weights)
    assert_allclose(loaded.get_robustcov_results("HC3").bse, robust, rtol=1e-12)


def test_the_file_records_the_versions(kinds, path):
    kinds["value"].save(path)
    versions = document(path)["versions"]
    assert versions["sdlearn"] == sdlearn.__version__
    assert versions["pandas"] == pd.__version__
    assert versions["scikit-learn"] == sklearn.__version__


def test_only_plain_data_and_used_columns_are_stored(trial, tmp_path):
    learner = make_pipeline(StandardScaler(), XGBRegressor(n_estimators=3, n_jobs=1))
    results = quick_model(
        trial.assign(secret="name"), main_effect=learner, cv=KFold(2), variance=None
    ).fit()
    results.save(tmp_path / "file")
    with zipfile.ZipFile(tmp_path / "file") as archive:
        document = archive.read("sdlearn.json").decode()
    assert "secret" not in document
    assert "x3" not in document

    class OnlyPlain(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name == "restore"
            return super().find_class(module, name)

    (tmp_path / "pickle").write_bytes(pickle.dumps(results))
    with open(tmp_path / "pickle", "rb") as file:
        assert OnlyPlain(file).load().value().estimate == results.value().estimate


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([list("xy"), range(120)], names=["site", None]),
        pd.date_range("2020", periods=240, tz="Europe/Paris"),
        pd.MultiIndex.from_arrays([[None, *range(239)], pd.Categorical(list("pq") * 120)]),
        pd.date_range("2020", periods=240, tz=tz.tzutc()),
        pd.date_range("2020", periods=240, tz=tz.tzoffset(None, 3600)),
        pd.Index(pd.date_range("2020", periods=240).date),
        pd.timedelta_range("1D", periods=240),
        pd.interval_range(0, 240),
        pd.Index([uuid.UUID(int=k) for k in range(240)]),
        pd.Index([b"%d" % k for k in range(240)]),
        pd.period_range("2020", periods=240, freq="D"),
        pd.CategoricalIndex(list("pq") * 120),
        pd.Index([f"id{k}" for k in range(240)], name="patient"),
        pd.Index([1, None, "a"] * 80),
        pd.Index(range(240), dtype="Int64"),
    ],
)
def test_row_labels_and_arm_types_survive(trial, index, tmp_path):
    trial = trial.assign(arm=trial.arm == "b").set_axis(index)
    results = sdlearn.DLearning(trial.y, design(trial, "x1"), trial.arm).fit()
    results.save(tmp_path / "file")
    loaded = sdlearn.load(tmp_path / "file")
    pd.testing.assert_series_equal(loaded.recommend(), results.recommend(), check_freq=False)


def test_what_cannot_be_stored_is_refused_by_name(trial, tmp_path):
    def doubled(values):
        return 2 * values

    learner = make_pipeline(
        FunctionTransformer(lambda x: x), XGBRegressor(n_estimators=2, n_jobs=1)
    )
    for model, message in [
        (known_model(trial, "y ~ doubled(x1)"), "'doubled'.*local function"),
        (
            known_model(trial, main_effect=learner, cv=2, repeats=1),
            "'func' in FunctionTransformer.*lambda",
        ),
    ]:
        with pytest.raises(StorageError, match=message):
            model.fit().save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_keeps_the_old_file(kinds, tmp_path, monkeypatch):
    path = tmp_path / "file"
    kinds["plain"].save(path)
    before = path.read_bytes()

    def disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        kinds["penalised"].save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_would_not_open_is_not_written(kinds, path, monkeypatch):
    monkeypatch.delitem(values._BUILDERS, "range_index")
    with pytest.raises(StorageError, match="would not open"):
        kinds["plain"].save(path)
    assert not list(path.parent.iterdir())


def test_copies_do_not_use_the_format(trial, monkeypatch):
    results = sdf.dlearning(
        "y ~ f(x1) + np.exp(x2)", trial, "arm", eval_env={"f": lambda x: -x}
    ).fit()
    monkeypatch.setattr("sdlearn.results.saving.pack", None)
    for one in (results, results.contrast("b"), results.model.fit_regularized(alpha=0.1)):
        for twin in (copy.copy(one), copy.deepcopy(one)):
            assert twin is not one
            assert twin.predict(trial).equals(one.predict(trial))
    assert not np.shares_memory(copy.deepcopy(results).model.exog, results.model.exog)


def test_a_fit_with_local_code_passes_through_the_pickler_of_joblib(trial):
    from joblib.externals.loky.backend.reduction import dumps

    def squared(values):
        return values**2

    learner = make_pipeline(FunctionTransformer(lambda x: x), Ridge())
    results = sdf.rdlearning(
        "y ~ squared(x1)", trial, "arm", main_effect=learner, cv=2, repeats=1
    ).fit()
    returned = pickle.loads(dumps(results))
    assert returned.predict(trial).equals(results.predict(trial))
    assert returned.value().estimate == results.value().estimate
