import json
import pickle
import shutil

import pytest
from numpy.testing import assert_allclose

import sdlearn
from sdlearn.storage.format import FORMAT
from tests.storage.documents import document, tagged, write_document
from tests.storage.fixtures import RELEASED, SAVED, checksum_of, figures, printed, tables
from tests.trials import make_trial

FORMAT_1 = SAVED / "format_1"
# What a release added to a format is in format_<number>_<commit>.
ADDED = sorted(SAVED.glob("format_*_*/*.sdl"))
NO_PLOT = {"rule_summary", "benefit_without_rows"}  # the second would draw each patient
ONE_ARM_AT_A_TIME = {"sensitivity", "tipping_point"}


def file_id(path):
    return f"{path.parent.name}/{path.name}"


def expected(file):
    return json.loads((file.parent / "expected.json").read_text())[file.stem]


def opened(file):
    return sdlearn.load(file) if file.suffix == ".sdl" else pickle.loads(file.read_bytes())


@pytest.mark.parametrize("file", sorted({*SAVED.glob("*/*.[sp]*")} - {*ADDED}), ids=file_id)
def test_files_of_every_released_format_load(file):
    loaded = opened(file)
    found = figures(loaded)
    for name, values in expected(file).items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-10)
    assert "a (n=" in str(loaded.summary())


@pytest.mark.parametrize("file", ADDED, ids=file_id)
def test_added_kinds_give_the_tables_of_their_release(file):
    loaded, then = opened(file), expected(file)
    found = tables(loaded, has_rows=not file.stem.endswith("without_rows"))
    assert then["tables"]
    for name, columns in then["tables"].items():
        for label, values in columns.items():
            if all(isinstance(one, str) for one in values):
                assert found[name][label] == values
            else:
                assert_allclose(found[name][label], values, 1e-7, 1e-10, err_msg=f"{name} {label}")
    for name in then["figures"].keys() - {"summary_frame"}:  # a table may gain columns
        assert_allclose(figures(loaded)[name], then["figures"][name], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("style", ["full", "journal"])
@pytest.mark.parametrize("file", ADDED, ids=file_id)
def test_added_kinds_print_the_figures_of_their_release(file, style):
    then = set(expected(file)["printed"][style])
    assert then and then <= set(printed(opened(file), style))


@pytest.mark.parametrize("file", [one for one in ADDED if one.stem not in NO_PLOT], ids=file_id)
def test_added_kinds_plot(file):
    loaded = opened(file)
    if hasattr(loaded, "params"):
        has_rows = file.stem not in {"pooled", "competing_without_rows"}
        figure = loaded.plot_coefficients() if has_rows else loaded.average_effect().plot()
    else:
        figure = loaded.plot(**{"arm": "c"} if file.stem in ONE_ARM_AT_A_TIME else {})
    assert any(ax.lines or ax.collections or ax.patches or ax.texts for ax in figure.axes)


@pytest.mark.parametrize(("folder", "checksum"), RELEASED.items())
def test_released_files_are_untouched(folder, checksum):
    assert checksum_of(SAVED / folder) == checksum


def test_every_format_has_fixtures():
    formats = {f"format_{k + 1}" for k in range(FORMAT)}
    assert {path.name for path in SAVED.iterdir()} == formats | RELEASED.keys()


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
