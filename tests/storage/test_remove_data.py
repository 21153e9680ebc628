import io
import pickle

import numpy as np
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import StorageError
from tests.storage.documents import members
from tests.storage.fixtures import N_ROWS, NEW, figures
from tests.trials import design, make_trial, quick_model


def test_no_row_or_label_is_in_the_bytes(trial, path):
    trial = trial.assign(site="clinic-" + trial.site.astype(str))
    trial.index = [f"patient-{k}" for k in trial.index]
    trial.loc["patient-0", "x3"] = np.nan
    options = {"controls": "~ x3 + site", "groups": "site", "cv": 2, "repeats": 1}
    results = quick_model(trial, "y ~ center(x1) + x2 + sex", **options).fit()
    rows = [*(trial[name][1:] for name in ("y", "x1", "x2", "x3")), results.weights]
    rows += [results.fitted_main_effect, results.fitted_variance["a"]]

    def traces(**options):
        results.save(path, **options)
        content = b"".join(members(path).values())
        found = [label in content for label in (b"patient-", b"clinic-")]
        for column in rows:
            forms = [(np.float64(x).tobytes(), repr(float(x)).encode()) for x in column]
            found.append(any(form in content for pair in forms for form in pair))
        return found

    assert all(traces())
    assert not any(traces(remove_data=True))


def test_every_kind_keeps_its_tables_and_no_array_of_rows(kinds, path, reloaded):
    for results in kinds.values():
        loaded = reloaded(results, remove_data=True)
        arrays = [raw for name, raw in members(path).items() if name.endswith(".npy")]
        assert all(N_ROWS not in np.load(io.BytesIO(raw)).shape for raw in arrays)
        assert str(loaded.summary()) == str(results.summary())
        assert figures(loaded) == figures(results)


def test_the_rule_recommends_and_can_be_passed_on(kinds, reloaded):
    for results in (kinds["plain"], kinds["penalised"]):
        loaded = reloaded(results, remove_data=True)
        for rule in (loaded, reloaded(loaded), pickle.loads(pickle.dumps(loaded))):
            assert rule.recommend(NEW).equals(results.recommend(NEW))
            assert rule.main_effect_model.cv_table.equals(results.main_effect_model.cv_table)
        assert len(results.predict()) == N_ROWS


def test_a_rule_fitted_on_arrays_predicts(trial, reloaded):
    exog = design(trial, "x1")
    for given in (exog, exog.to_numpy()):
        results = sdlearn.DLearning(trial.y.to_numpy(), given, trial.arm.to_numpy()).fit()
        loaded = reloaded(results, remove_data=True)
        assert loaded.predict(given).equals(results.predict(given))
        assert type(loaded.params) is type(results.params)


def test_what_needs_the_rows_says_so(kinds, reloaded):
    plain, lasso = (reloaded(kinds[name], remove_data=True) for name in ("plain", "penalised"))
    for call in [
        plain.predict,
        plain.value,
        plain.plot_weights,
        plain.plot_coefficients,
        plain.get_robustcov_results,
        lasso.post_selection,
        lambda: plain.value(make_trial(90, "abc")),
        lambda: plain.validate(arm="b"),
        lambda: plain.plot_effect("x1"),
        lambda: plain.weights,
        lambda: plain.wls,
        lambda: plain.initial,
        lambda: sdlearn.compare({"rule": lasso, "a": "a"}),
    ]:
        with pytest.raises(StorageError, match="saved with remove_data=True"):
            call()


def test_a_table_of_patients_in_the_formula_is_refused(trial, path):
    trial["patient"] = [f"patient-{k}" for k in trial.index]
    names = {"risk": dict(zip(trial.patient, trial.x1, strict=True))}
    results = sdf.dlearning("y ~ patient.map(risk)", trial, "arm", eval_env=names).fit()
    with pytest.raises(StorageError, match="240 values or labels of 'risk'"):
        results.save(path, remove_data=True)
    assert not path.exists()
