from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pandas.testing import assert_series_equal

import sdlearn
from sdlearn.exceptions import BiasWarning, DesignWarning, InputError
from tests.programmes import model_of, programme

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

PATIENTS = programme(3)
OUTCOMES = {
    "plain": ({}, {}),
    "strata and weights": (
        {"w": lambda d: 1 + d.index % 3},
        {"strata": "sex", "sample_weight": "w"},
    ),
    "logit": (
        {"y": lambda d: 1 * (d.y > d.groupby("trial").y.transform("median"))},
        {"link": "logit", "variance": None},
    ),
    "dropout": ({"y": lambda d: d.y.mask(d.index % 5 == 0)}, {"dropout": "~ marker"}),
    "times": (
        {"y": lambda d: np.exp(d.y / 5), "died": lambda d: 1 * (d.index % 4 > 0)},
        {"status": "died", "horizon": 2.5, "censoring": "~ 1"},
    ),
    "visits": (
        {"id": lambda d: d.index // 2, "week": lambda d: d.index % 2},
        {"groups": "id", "time": "week", "cov_struct": "exchangeable"},
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_each_fit_is_that_of_the_trial_alone(name):
    columns, options = OUTCOMES[name]
    patients = PATIENTS.assign(**columns).sample(frac=1, random_state=0)
    fits = model_of(patients, **options).fit_by("trial")
    assert list(fits) == ["T0", "T1", "T2"]
    alone = model_of(patients.query("trial == 'T1'"), **options).fit()
    assert str(fits["T1"].summary()) == str(alone.summary())
    found = sdlearn.meta_analysis(fits)
    own = found.by_trial().query("trial == 'T1'")
    at_means = alone.params @ [1, *patients.query("trial == 'T1'")[["age", "marker"]].mean()]
    np.testing.assert_allclose(own.coef, [at_means, *alone.params[1:]])
    np.testing.assert_allclose(own.std_err[1:], alone.bse[1:])
    assert "Calibration slope" in str(found.validate().summary())


def test_the_coding_is_that_of_all_trials_and_the_trial_may_be_declared():
    model = model_of(PATIENTS, "y ~ center(age)", groups="trial", strata="trial")
    fit = model.fit_by("trial", cov_type="sandwich")["T0"]
    assert fit.predict({"age": [PATIENTS.age.mean()]})[0] == pytest.approx(fit.params["Intercept"])
    assert fit.cov_type != "asymptotic" and "clusters" not in str(fit.summary())


def test_arrays_and_a_column_of_values():
    exog = PATIENTS[["age", "marker"]].assign(const=1.0)
    exog["marker"] = exog.marker.where(PATIENTS.trial != "T0", 2.0)
    model = sdlearn.DLearning(PATIENTS.y, exog, PATIENTS.arm)
    found = sdlearn.meta_analysis(model.fit_by(PATIENTS.trial.to_numpy()))
    assert found.summary_frame().set_index("term").n_trials.to_dict() == {
        "const": 3,
        "age": 3,
        "marker": 2,
    }
    assert found.predict(exog.head(1).assign(**found.centre))[0] == pytest.approx(
        found.params["const"]
    )


def test_a_column_that_a_trial_cannot_estimate_counts_only_elsewhere(tmp_path):
    patients = programme(4)
    patients = patients.query("(trial != 'T0' or sex == 'M') and (trial != 'T1' or stage != 'I')")
    patients = patients.query("trial != 'T2' or stage != 'III' or arm == 'a'")
    with pytest.warns(DesignWarning, match="cannot estimate"):
        fits = model_of(patients, "y ~ age * sex + stage + marker").fit_by("trial")
    counted = sdlearn.meta_analysis(fits).by_trial().groupby("term").trial.agg("".join)
    assert counted.Intercept == counted.marker == "T0T1T2T3"
    assert counted.age == counted["sex[T.M]"] == "T1T2T3"  # among men it is another slope
    assert counted["stage[T.II]"] == "T0T3"
    assert fits["T0"].predict(patients).isna().equals(patients.sex == "F")
    assert fits["T1"].predict(patients).isna().equals(patients.stage == "I")
    assert fits["T2"].predict(patients).isna().equals(patients.stage == "III")
    fits["T0"].save(tmp_path / "men.sdl")
    assert_series_equal(
        sdlearn.load(tmp_path / "men.sdl").predict(patients), fits["T0"].predict(patients)
    )


def test_a_trial_that_cannot_be_fitted_is_listed():
    patients = programme(4).query("trial != 'T1' or arm == 'a'")
    with pytest.warns(DesignWarning, match="1 of the 4 levels cannot be fitted: 'T1'"):
        fits = model_of(patients).fit_by("trial")
    found = sdlearn.meta_analysis(fits.adaptive)
    assert found.failed == {"T1": "It has no complete row in the arm(s) 'b'."}
    assert "Not fitted: 'T1'" in str(found.average_effect().summary(style="journal"))


def test_an_executor_changes_no_number():
    from distributed import Client

    model = model_of(PATIENTS, main_effect="lasso")
    here = model.fit_by("trial")
    cluster = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with ThreadPoolExecutor(3) as threads, Client(**cluster) as client:
        for executor in (threads, client.get_executor()):
            for label, fit in model.fit_by("trial", executor=executor).items():
                assert fit.summary_frame().equals(here[label].summary_frame())


def test_later_changes_to_the_data_are_harmless_or_refused():
    patients = PATIENTS.copy()
    model = model_of(patients)
    before = model.fit_by("trial")["T0"].params
    patients.sort_values("y", inplace=True)
    assert_series_equal(model.fit_by("trial")["T0"].params, before)
    with pytest.raises(InputError, match="outcome depends on other rows"):
        model_of(PATIENTS, "standardize(y) ~ age").fit_by("trial")


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("study", {}, "needs the column 'study'"),
        (PATIENTS.trial.mask(PATIENTS.index < 2), {}, "missing in 2"),
        (np.ones(len(PATIENTS)), {}, "has 1"),
        ("trial", {"cov_kwds": {"groups": PATIENTS.sex}}, "groups in cov_kwds"),
        ("trial", {"cov_type": "HC9"}, "No level can be fitted"),
    ],
)
def test_bad_input_is_named(column, options, message):
    with pytest.raises(InputError, match=message):
        model_of(PATIENTS).fit_by(column, **options)


@pytest.mark.parametrize("declared", [["groups"], ["strata"], ["groups", "strata"]])
@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_a_stacked_fit_warns_only_of_the_trap(declared, arms):
    options = dict.fromkeys(declared, "trial") | {"main_effect": "~ age + marker + trial"}
    with pytest.warns(BiasWarning, match="slope of 'age' between the levels of trial"):
        model_of(programme(8, arms=arms), **options).fit()
    centred = programme(8, arms=arms)
    centred["age"] -= centred.groupby("trial").age.transform("mean")
    for patients in (programme(8, arms=arms, by_age=0), centred):
        assert "between the levels" not in " ".join(
            str(model_of(patients, **options).fit().summary()).split()
        )
