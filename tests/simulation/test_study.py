from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import sdlearn.formula.api as sdf
from sdlearn.exceptions import SDLearnWarning
from sdlearn.simulation import Scenario, TrialSplits, empirical_value, paper_scenario, run_study
from tests.trials import make_trial

DESIGNS = {"two": paper_scenario(1, p=6), "four": paper_scenario(8, p=6)}


def methods():
    def fit(train, **options):
        return sdf.rdlearning(
            "y ~ x1 + x2 + x3", train, "arm", main_effect="lasso", **options
        ).fit()

    return {"rd": fit, "other reference": partial(fit, reference=1), "all 0": lambda _: lambda _: 0}


def study(**options):
    return run_study(DESIGNS, methods(), **{"runs": 3, "n_test": 500, **options})


@pytest.mark.parametrize(
    ("number", "main_effect", "effect", "variance"),
    [
        (1, 1.55, 0.4, 1),
        (2, 4.3, 0.4, 1.69),
        (3, 12, 0, 1.36),
        (4, 4.82, 1.73, 0.25),
        (5, 20.2, 1.375, 1.101),
        (6, 25.150166, 1.2, 0.8070625),
        (7, 1.6, [2.25, 0.75, 0.45, 1.05], 0.588),
        (8, 3.34, [1.2, 0.6, 1.9, 1.0], 0.9),
    ],
)
def test_paper_scenarios_at_one_point(number, main_effect, effect, variance):
    scenario, x = paper_scenario(number), np.arange(1, 7)[None] / 10
    assert scenario.main_effect(x)[0] == pytest.approx(main_effect)
    assert scenario.effect(x)[0] == pytest.approx(effect)
    assert scenario.variance(x)[0] == pytest.approx(variance)


def test_own_scenario():
    scenario = Scenario(
        lambda x: x[:, 0],
        lambda x: np.ones(len(x)),
        variance=lambda x: [1, 9],
        propensity=lambda x: [0.25, 0.75],
        n=20_000,
    )
    trial = scenario.sample(random_state=0)
    by_arm = (trial.y - trial.x1).groupby(trial.arm).agg(["size", "mean", "var"])
    np.testing.assert_allclose(by_arm, [[5000, -1, 1], [15_000, 1, 9]], rtol=0.06)
    with pytest.raises(ValueError, match="main_effect has shape"):
        Scenario(lambda x: x, lambda x: x[:, 0]).sample()


def test_empirical_value_weights_by_the_propensity():
    assert empirical_value([1, 4, 9], [0, 1, 1], [0, 1, 0], [0.25, 0.5, 0.5]) == 2


def test_table_is_tidy_and_paired():
    table = study(baseline="rd").set_index(["design", "method", "metric"])
    runs = study(per_run=True).query("design == 'four' and method == 'rd'")
    assert table["std_err"]["four", "rd", "value"] == pytest.approx(runs.value.std() / np.sqrt(3))
    assert table.difference.xs("other reference", level="method").abs().max() < 1e-9
    assert table["mean"]["two", "rd", "prediction_error"] < 0.3
    assert table["mean"]["two", "all 0", "misclassification"] > 0.9


def test_back_ends_and_worker_counts_agree():
    serial = study()
    pd.testing.assert_frame_equal(study(n_jobs=2), serial, check_exact=True)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(study(), serial, check_exact=True)


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    whole, real, calls = study(), sdf.rdlearning, []

    def counted(*args, **options):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return real(*args, **options)

    monkeypatch.setattr(sdf, "rdlearning", counted)
    with pytest.raises(KeyboardInterrupt):
        study(directory=tmp_path)
    with open(tmp_path / "runs.jsonl", "a") as file:
        file.write('\n{"design": "tw')
    pd.testing.assert_frame_equal(study(directory=tmp_path), whole)
    assert 12 + 1 < len(calls) <= 12 + 1 + 2 * 3  # up to three stored runs of a design are rerun


def test_a_changed_method_or_seed_is_not_read_from_disk(tmp_path):
    def value(arm, **options):
        method = {"fixed": lambda _: lambda _: arm}
        return run_study(DESIGNS, method, 2, n_test=200, directory=tmp_path, **options)["mean"][0]

    assert len({value(0), value(1), value(1, random_state=1)}) == 3


def test_failed_runs_are_reported():
    def fragile(train):
        if train.y.iloc[0] > 1:
            raise ValueError("too large")
        return lambda test: 1

    with pytest.warns(SDLearnWarning, match="runs failed.*too large"):
        row = run_study(DESIGNS, {"fragile": fragile}, 10, n_test=100).iloc[0]
    assert 0 < row.failed == 10 - row.runs < 10
    assert row.error == "ValueError: too large"


def test_splits_of_a_real_trial_test_on_the_other_rows():
    trial = make_trial()

    def method(train):
        return lambda test: np.where(test.index.isin(train.index), "a", "b")

    table = run_study({"trial": TrialSplits(trial, "y", "arm", 100)}, {"b": method}, 40)
    assert table.metric.tolist() == ["value"]
    assert table["mean"][0] == pytest.approx(
        trial.y[trial.arm == "b"].mean(), abs=3 * table.std_err[0]
    )
