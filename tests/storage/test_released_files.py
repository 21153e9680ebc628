import json
import pickle
import shutil

import pytest
from numpy.testing import assert_allclose

import sdlearn
from sdlearn.storage.format import FORMAT
from tests.storage.documents import document, tagged, write_document
from tests.storage.fixtures import RELEASED, SAVED, checksum_of, figures
from tests.trials import make_trial

FORMAT_1 = SAVED / "format_1"


def opened(file):
    return sdlearn.load(file) if file.suffix == ".sdl" else pickle.loads(file.read_bytes())


@pytest.mark.parametrize(
    "file", sorted(SAVED.glob("*/*.[sp]*")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_files_of_every_released_format_load(file):
    loaded = opened(file)
    found = figures(loaded)
    for name, values in json.loads((file.parent / "expected.json").read_text())[file.stem].items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-10)
    assert "a (n=" in str(loaded.summary())


@pytest.mark.parametrize(("folder", "checksum"), RELEASED.items())
def test_released_files_are_untouched(folder, checksum):
    assert checksum_of(SAVED / folder) == checksum


def test_every_format_has_fixtures():
    assert {path.name for path in SAVED.iterdir()} == {f"format_{k + 1}" for k in range(FORMAT)}


def test_the_rebuilt_regression_of_format_1_gives_the_saved_estimate():
    loaded = opened(FORMAT_1 / "plain.sdl")
    again = loaded.get_robustcov_results(loaded.cov_type)
    assert_allclose(again.params, loaded.params, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
def test_a_fit_of_format_1_is_judged_and_saved_again(reloaded):
    old = opened(FORMAT_1 / "plain.pickle")
    new, trial = reloaded(old), make_trial(120, "abc", seed=1)
    assert old.value().estimate == new.value().estimate
    assert old.validate(trial, "c").calibration.equals(new.validate(trial, "c").calibration)
    assert figures(reloaded(old, remove_data=True)) == figures(old)


def test_retired_settings_of_format_1_are_dropped(path):
    shutil.copy(FORMAT_1 / "plain.sdl", path)
    changed = document(path)
    settings = {"C": 1.0, "penalty": "l2", "multi_class": "deprecated", "gone": 1, "max_iter": 7}
    for learner in tagged(changed, "learner"):
        learner[1:] = ["sklearn.linear_model", "LogisticRegression"], ["dict", [*settings.items()]]
    write_document(path, changed)
    sdlearn.load(path).save(path)
    assert {str(one[2]) for one in tagged(document(path), "learner")} == {
        "['dict', [['max_iter', 7]]]"
    }
