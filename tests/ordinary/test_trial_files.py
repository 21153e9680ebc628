"""A trial's files as its statistician holds them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.data.columns.labels import SAS_ZERO, shown_order
from sdlearn.exceptions import BiasWarning, CovarianceWarning, InputError

QUICK = {"repeats": 1, "main_effect": "~ x", "variance": None, "cv": 3}


def patients(n=400):
    rng = np.random.default_rng(25)
    d = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(0, 2, n), "id": range(n)})
    event, lost = rng.exponential(300 * np.exp(0.3 * d.x + 0.6 * d.arm)), rng.uniform(50, 900, n)
    d = d.assign(t=np.ceil(np.minimum(event, lost)), died=(event <= lost) * 1)
    d["start"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(d.id % 200, "D")
    d["end"], d["count"] = d.start + pd.to_timedelta(d.t, "D"), rng.poisson(d.t / 200)
    return d.assign(y=d.x + d.arm + rng.normal(size=n))


D = patients()
VISITS = D.head(100).merge(pd.DataFrame({"week": [2, 4, 8, 12]}), how="cross")
VISITS = VISITS.assign(y=VISITS.y + np.sin(VISITS.index), visit="Week " + VISITS.week.astype(str))


def fit(formula, data=D, **options):
    return sdf.sdlearning(formula, data, "arm", **QUICK | options).fit()


def timed(data=D, formula="t ~ x", status="died", horizon=365, **options):
    return fit(formula, data, status=status, horizon=horizon, **options)


def gain(*args, **options):
    return timed(*args, **options).average_effect().summary_frame().effect[0]


@pytest.mark.parametrize(
    ("status", "event"),
    [
        (1 - D.died, 0),
        (np.where(D.died, SAS_ZERO, 1 + D.id % 3), 0),
        (np.where(D.died, "DEAD", "ALIVE"), "DEAD"),
        (np.where(D.died, b"Y", b""), "Y"),
        (D.died == 0, False),
        (pd.Categorical(D.died * (1 + D.id % 2)), [1, 2]),
    ],
)
def test_any_coding_of_the_event_gives_the_same_fit(status, event):
    data = D.assign(flag=status)
    results = timed(data, status="flag", event=event)
    assert_allclose(results.params, timed().params)
    assert "is the event" in str(results.average_effect().summary(style="journal"))
    with pytest.warns(BiasWarning, match="used to fit"):
        assert results.value(data).estimate == pytest.approx(timed().value(D).estimate)


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_censor", "cens", "PFSCNSR"])
def test_a_name_that_says_censoring_warns_and_is_never_flipped(name):
    with pytest.warns(BiasWarning, match="event=0"):
        assert gain(D.assign(**{name: D.died}), status=name) == gain()
    assert gain(D.assign(**{name: D.died}), status=name, event=1) == gain()


def test_other_names_do_not_warn():
    data = D.assign(CNSR=1 - D.died, uncensored=D.died)
    assert gain(data, status=data.CNSR == 0) == gain(data, status="uncensored") == gain()


def test_no_label_is_guessed_and_a_wrong_one_is_refused():
    data = D.assign(vital=np.where(D.died, "DECEASED", "LIVING"))
    with pytest.raises(InputError, match=r"'DECEASED', 'LIVING'\. Pass event= the value"):
        timed(data, status="vital")
    with pytest.raises(InputError, match="Did you mean 'DECEASED'"):
        timed(data, status="vital", event="Deceased")


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: timed(D.assign(end=D.end.where(D.died == 1)), "I(end - start) ~ x"), "censored"),
        (lambda: timed(D.assign(died=D.died.where(D.died == 1))), "blank status"),
        (lambda: fit("y ~ x", D.assign(y=D["count"].where(D["count"] > 0))), "merge"),
        (lambda: fit("y ~ x", D.assign(arm=D.id % 3, x=D.x.where(D.id % 3 > 0))), "'arm' is 0"),
        (lambda: fit("y ~ x + g", D.assign(g=D.id % 3, x=D.x.where(D.id % 3 > 0))), "'g' is 0"),
    ],
)
def test_a_dropped_class_of_patients_is_named(run, cause):
    with pytest.warns(BiasWarning, match=cause):
        assert cause in " ".join(str(run().average_effect().summary()).split())


def test_a_flag_from_a_merge_is_explained():
    with pytest.raises(InputError, match="fill in 0"):
        fit("y ~ x", D.assign(y=D.died.where(D.died == 1)))


def test_times_are_equal_up_to_rounding():
    steps, options = np.ceil(D.t / 60), {"estimand": "survival"}
    right = gain(D.assign(t=steps), horizon=3, **options)
    ages = D.assign(entry=40 + D.id / 7, leave=40 + D.id / 7 + steps / 10)
    for data, formula in [
        (D.assign(t=steps * 0.1), "t ~ x"),
        (D.assign(t=(steps / 10).astype("float32")), "t ~ x"),
        (ages, "I(leave - entry) ~ x"),
        (ages.astype({"entry": "float32", "leave": "float32"}), "I(leave - entry) ~ x"),
    ]:
        assert gain(data, formula, horizon=0.3, **options) == pytest.approx(right)


def test_visits_are_equal_up_to_rounding():
    options = {"groups": "id", "cov_struct": "unstructured"}
    noisy = VISITS.week / 10 + VISITS.id / 7 - VISITS.id / 7
    assert noisy.nunique() > 4
    assert_allclose(
        fit("y ~ x", VISITS, time=noisy, **options).bse,
        fit("y ~ x", VISITS, time="week", **options).bse,
    )


@pytest.mark.parametrize("outcome", ["I((end - start) / 30.44)", "months"])
def test_months_are_not_called_days(outcome):
    results = timed(D.assign(months=(D.end - D.start) / 30.44), f"{outcome} ~ x", horizon=12)
    assert "days" not in str(results.summary())
    assert "365 days" in str(timed(D, "I(end - start) ~ x").summary())


@pytest.mark.parametrize(
    ("formula", "options", "answer"),
    [
        ("y ~ x + (1|id)", {}, "groups="),
        ("y ~ x + (1 + x | id)", {}, "groups="),
        ("y ~ x + (1 || id)", {}, "groups="),
        ("y ~ x", {"controls": "~ (1|id)"}, "groups="),
        ("y ~ x + cluster(id)", {}, "groups="),
        ("y ~ x + strata(id)", {}, "strata="),
        ("count ~ x + offset(log(t))", {"link": "log"}, "exposure="),
        ("died + count ~ x", {}, "successes and failures"),
        ("cbind(died, count) ~ x", {}, "successes and failures"),
        ("Surv(t, t, type='interval2') ~ x", {}, "interval"),
        ("Surv(id, t, died) ~ x", {}, "late entry"),
        ("I(end - start + 1) ~ x", {"status": "died", "horizon": 99}, r"\.dt\.days"),
        ("t ~ x", {"status": "died", "estimand": "HR"}, "For a hazard ratio fit with"),
        ("I(count / t) ~ x", {"link": "log", "exposure": "t"}, "already divided"),
        ("rate ~ x", {"link": "log", "exposure": "t"}, "already divided"),
    ],
)
def test_other_packages_habits_are_answered(formula, options, answer):
    with pytest.raises(InputError, match=answer):
        fit(formula, D.assign(rate=100 * 365.25 * D["count"] / D.t), **options)


def test_an_or_of_two_flags_still_works():
    data = D.assign(a=D.id % 2, b=D.id % 3 == 0)
    assert_allclose(fit("y ~ (a|b)", data).params, fit("y ~ I(a | b)", data).params)


def test_clusters_named_by_several_columns():
    data = VISITS.assign(site=VISITS.id // 10, number=VISITS.id % 10)
    for groups in (["site", "number"], data[["site", "number"]]):
        assert_allclose(fit("y ~ x", data, groups=groups).bse, fit("y ~ x", data, groups="id").bse)
    with pytest.warns(CovarianceWarning, match="not nested or crossed"):
        fit("y ~ x", data, groups=["site", "id"])


@pytest.mark.parametrize(
    "labels",
    [
        ["Baseline", "Week 2", "Week 12"],
        ["<65", "65-80", ">80"],
        ["Day -14", "Day -7", "Day 1"],
        ["2.5 mg", "5 mg", "10 mg"],
    ],
)
def test_labels_are_in_a_readers_order(labels):
    assert [sorted(labels)[k] for k in shown_order(sorted(labels))] == labels


def test_weeks_are_shown_in_order_and_the_reference_stays():
    results, weeks = (
        fit("y ~ x + visit", VISITS, groups="id"),
        ["Week 2", "Week 4", "Week 8", "Week 12"],
    )
    assert results.subgroup_effects("visit").summary_frame().level.tolist() == weeks
    assert "visit[T.Week 12]" not in results.params
    with pytest.raises(InputError, match="alphabetical order"):
        fit(
            "y ~ x",
            VISITS,
            groups="id",
            cov_struct="ar1",
            time=pd.Categorical(VISITS.visit, ordered=True),
        )


@pytest.mark.parametrize(
    ("labels", "cause"), [(["F", "M", ""], "blank"), (["F", "M", "f"], "case")]
)
def test_subgroups_labels_are_checked(labels, cause):
    with pytest.raises(InputError, match=cause):
        fit("y ~ x").subgroup_effects(np.resize(labels, len(D)))


def test_too_many_landmarks_are_refused_before_any_fit():
    data = D.sample(6_000, replace=True, random_state=0, ignore_index=True)
    with pytest.raises(InputError, match="the limit is 5,000"):
        sdf.sdlearning("y ~ x", data, "arm").fit_kernel(n_landmarks=20_000)


def test_a_lone_patients_outcome_is_not_saved(tmp_path):
    table = fit("y ~ x").subgroup_effects(
        pd.Series(np.where(D.id == 0, "lone", np.where(D.id % 2, "a", "b")))
    )
    table.save(tmp_path / "t.sdl", remove_data=True)
    before, after = table.summary_frame(), sdlearn.load(tmp_path / "t.sdl").summary_frame()
    assert (before.select_dtypes("number") == D.y[0]).any(axis=None)
    assert after.loc[2, ["mean_arm", "mean_versus", "effect"]].isna().all()
    pd.testing.assert_frame_equal(before.head(2), after.head(2))
    assert "nan" not in str(sdlearn.load(tmp_path / "t.sdl").summary())
