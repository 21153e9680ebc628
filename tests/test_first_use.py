"""What stops or misleads someone who comes from statsmodels or lifelines."""

import numpy as np
import pytest

import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputTypeError
from tests.trials import make_trial

QUICK = {"main_effect": "~ x1", "variance": None, "repeats": 1}


def flat(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("name", "remedy"), [("family", "link='log'"), ("offset", "exposure"), ("event_col", "status")]
)
def test_another_package_s_argument_gets_ours(name, remedy):
    with pytest.raises(InputTypeError, match=f"no argument '{name}'. Pass .*{remedy}"):
        sdf.sdlearning("y ~ x1", make_trial(), "arm", **{name: 1})


@pytest.mark.parametrize("options", [{"link": "log"}, {"status": "event", "horizon": 1.5}])
def test_an_arm_has_one_name_throughout_a_summary(options):
    trial = make_trial().assign(dose=lambda t: 1.0 * (t.arm == "b"), event=lambda t: t.y > t.m)
    outcome = "event" if "link" in options else "np.exp(x2)"
    results = sdf.sdlearning(f"{outcome} ~ x1", trial, "dose", **options, **QUICK).fit()
    for one in (results, results.average_effect(), results.value()):
        events = flat(one).partition("Events:")[2].partition(":")[0]
        assert "in dose = 0, " in events
        assert "in dose = 1 " in events


def test_missed_visits_are_counted_with_what_is_assumed_of_them():
    trial = make_trial(400).assign(patient=np.arange(400) // 4, week=np.arange(400) % 4)
    trial["arm"] = trial.patient % 2
    options = {"groups": "patient", "cov_struct": "unstructured", "time": "week", **QUICK}
    whole, gaps = (
        flat(sdf.sdlearning("y ~ x1", rows, "arm", **options).fit())
        for rows in (trial, trial.query("patient >= 30 or week < 3"))
    )
    assert "Visits:" not in whole
    assert "Visits: 30 of 100 patients have fewer than 4; this is taken not to depend" in gaps
