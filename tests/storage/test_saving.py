import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from xgboost import XGBRegressor

import sdlearn
from sdlearn.exceptions import StorageError
from sdlearn.storage.format import FORMAT
from tests.storage.fixtures import NEW, SAVED, every_kind, figures
from tests.trials import design, known_model, quick_model


@pytest.fixture(scope="module")
def kinds():
    return every_kind()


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


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.[sp]*")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_files_of_every_released_format_load(path):
    loaded = sdlearn.load(path) if path.suffix == ".sdl" else pickle.loads(path.read_bytes())
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    for name, values in expected.items():
        assert_allclose(figures(loaded)[name], values, rtol=1e-7, atol=1e-10)
    assert "a (n=" in str(loaded.summary())


def test_every_format_has_fixtures():
    assert {path.name for path in SAVED.iterdir()} == {f"format_{k + 1}" for k in range(FORMAT)}


def test_only_plain_data_and_used_columns_are_stored(trial, tmp_path):
    learner = make_pipeline(StandardScaler(), XGBRegressor(n_estimators=3, n_jobs=1))
    results = quick_model(trial.assign(secret="name"), main_effect=learner, cv=KFold(3)).fit()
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
        (known_model(trial, main_effect=learner), "'func' in FunctionTransformer.*lambda"),
    ]:
        with pytest.raises(StorageError, match=message):
            model.fit().save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_a_learner_that_is_gone_costs_only_the_refit(kinds):
    restore, (packed,) = kinds["plain"].__reduce__()
    loaded = restore(pickle.loads(pickle.dumps(packed, 0).replace(b"VRidge\n", b"VGone\n")))
    assert figures(loaded) == figures(kinds["plain"])
    with pytest.raises(ValueError, match="saved Gone cannot be rebuilt"):
        loaded.value()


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


def test_files_that_cannot_be_loaded(kinds, tmp_path):
    path = tmp_path / "file"
    kinds["plain"].save(path)
    whole = path.read_bytes()
    flipped = whole[:100] + bytes([whole[100] ^ 1]) + whole[101:]
    for content, message in [
        (b"", "empty or truncated"),
        (whole[:50], "truncated or damaged"),
        (whole[:-30], "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (b"y,arm\n", "not a file saved by sdlearn"),
        (pickle.dumps({}), "looks like a pickle"),
    ]:
        path.write_bytes(content)
        with pytest.raises(StorageError, match=message):
            sdlearn.load(path)
    np.savez(tmp_path / "other.npz", x=1)
    with pytest.raises(StorageError, match="not a file saved by sdlearn"):
        sdlearn.load(tmp_path / "other.npz")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("sdlearn.json", json.dumps({"format": FORMAT + 1}))
    with pytest.raises(StorageError, match=r"newer sdlearn.*Upgrade"):
        sdlearn.load(path)
