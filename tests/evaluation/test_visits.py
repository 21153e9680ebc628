"""One visit, the mixed model, jump to reference and their tipping points."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.evaluation.conventional import imputation
from sdlearn.exceptions import InputError
from tests.evaluation.visits import WEEKS, fitted, visits_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

NUMBERS = ["effect", "std_err", "ci_lower", "ci_upper"]
MIXED = ["mmrm", "jump_to_reference"]


def numbers(table):
    return table.summary_frame()[NUMBERS].to_numpy()


def said(table):
    return " ".join(str(table.summary()).split())


@pytest.mark.parametrize("method", ["unadjusted", "ancova", "lin", "mantel_haenszel"])
def test_one_visit_is_the_analysis_of_its_rows(method):
    trial = visits_trial(arms="abc").eval("good = y > 10 - week").dropna().astype({"good": int})
    formula = "good ~ base" if method == "mantel_haenszel" else "y ~ base"
    whole = fitted(trial, formula, strata="male")
    alone = sdf.dlearning(formula, trial.query("week == 8"), "arm", strata="male").fit()
    at_8, expected = whole.average_effect(method=method, at=8), alone.average_effect(method=method)
    assert_allclose(numbers(at_8), numbers(expected))
    assert_allclose(at_8.arm_means(), expected.arm_means())
    by = (trial.base > 0).rename("high")
    assert_allclose(
        numbers(whole.subgroup_effects(by, method=method, at=8)),
        numbers(alone.subgroup_effects(by, method=method)),
    )
    assert "at visit 8" in said(at_8)


@pytest.mark.parametrize("propensity", [None, 0.5, "~ base"])
def test_the_default_at_one_visit_follows_its_level_and_its_attendance(propensity):
    """The outcome model does not know of the visits, and a third of one arm misses this one."""
    trial = visits_trial(2000, leaving=0).query("week < 12 or arm == 'a' or id % 3 > 0")
    results = fitted(trial, propensity=propensity)
    ours, plain = (
        numbers(results.average_effect(at=12, method=one))[0] for one in ("aipw", "ancova")
    )
    assert_allclose(ours[:2], plain[:2], atol=0.1 * plain[1])


def test_only_the_methods_for_dropout_recover_the_last_visit():
    trial = visits_trial(6000)
    results = fitted(trial, dropout="auto")
    for method in ("aipw", "mmrm"):
        effect, error, *_ = numbers(results.average_effect(method=method, at=12))[0]
        assert abs(effect - 2) < 3 * error
    effect, error, *_ = numbers(fitted(trial).average_effect(method="ancova", at=12))[0]
    assert effect - 2 > 6 * error
    assert "averaged over the visits" in said(results.average_effect())
    assert "Mixed model" in said(results.average_effect(at=12))


def test_with_nothing_missing_the_mixed_models_are_ancova():
    trial = visits_trial(60, leaving=0)
    results, rows = fitted(trial), trial.query("week == 4")
    ols = smf.ols("y ~ arm + base", rows).fit()
    expected = [ols.params.iloc[1], ols.bse.iloc[1], *ols.conf_int().iloc[1]]
    assert_allclose(numbers(results.average_effect(method="mmrm", at=4))[0], expected, rtol=1e-6)
    deleted = ols.get_influence().dfbeta[:, 1]
    jumped = numbers(results.average_effect(method="jump_to_reference", at=4))[0]
    assert_allclose(jumped[:2], [expected[0], np.sqrt(59 * deleted.var())], rtol=1e-6)


def test_the_interaction_with_the_visit_is_hotellings_test():
    trial = visits_trial(40, leaving=0).eval("y = y - (arm == 'b') * week / 7")
    frame = fitted(trial, "y ~ 1").subgroup_effects(trial.week, method="mmrm").summary_frame()
    changes = (
        trial.pivot(index=["arm", "id"], columns="week", values="y").diff(axis=1).dropna(axis=1)
    )
    a, b = changes.loc["a"], changes.loc["b"]
    pooled = ((len(a) - 1) * a.cov() + (len(b) - 1) * b.cov()) / 38 * (1 / len(a) + 1 / len(b))
    squared = (a.mean() - b.mean()) @ np.linalg.solve(pooled, a.mean() - b.mean())
    assert_allclose(frame.pvalue_interaction, stats.f.sf(squared * 36 / (3 * 38), 3, 36), rtol=1e-5)


@pytest.mark.parametrize("method", MIXED)
def test_a_subgroup_is_the_analysis_of_its_patients_though_they_missed_the_visit(method):
    trial = visits_trial(120, "abc").dropna()
    by = [trial.male, (trial.base > 0).rename("high")]
    levels = fitted(trial).subgroup_effects(by, method=method, at=12, versus="c")
    men = fitted(trial.query("male == 1")).average_effect(method=method, at=12, versus="c")
    assert_allclose(numbers(levels)[2:4], numbers(men), rtol=1e-6)
    together = fitted(trial).subgroup_effects(by, joint=True, method=method, at=12, versus="c")
    assert (numbers(together)[:, 3] > numbers(levels)[:, 3]).all()


@pytest.mark.parametrize("method", MIXED)
def test_units_order_labels_and_layout_change_nothing(method):
    trial = visits_trial(80)
    expected = numbers(fitted(trial).average_effect(method=method, at=12))
    moved = (
        trial.dropna()
        .sample(frac=1, random_state=0)
        .eval("y = 1e6 * y + 1e9")
        .eval("base = base / 1e5")
    )
    labelled = fitted(moved.assign(week="Week " + moved.week.astype(str)), "y ~ base * C(week)")
    assert_allclose(
        numbers(labelled.average_effect(method=method, at="Week 12")) / 1e6, expected, rtol=1e-5
    )
    timed = fitted(trial.assign(week=pd.to_timedelta(7 * trial.week, "D")), dropout="auto")
    assert_allclose(
        numbers(timed.average_effect(method=method, at=pd.Timedelta(weeks=12))), expected, rtol=1e-6
    )


def test_jump_to_reference_keeps_the_gain_of_those_who_stay():
    trial = visits_trial(6000)
    results = fitted(trial)
    stayed = trial.query("week == 12 and arm == 'b'").y.notna().mean()
    effect, error, *_ = numbers(results.average_effect(method="jump_to_reference", at=12))[0]
    assert abs(effect - 2 * stayed) < 3 * error < (2 - 2 * stayed) / 3
    turned = results.average_effect(method="jump_to_reference", at=12, versus="b")
    assert numbers(turned)[0, 0] == pytest.approx(-effect)
    assert "jump to a, the model's reference, and not to b" in said(turned)


def test_the_jackknife_needs_few_refits_in_a_large_trial(monkeypatch):
    errors = []
    for most in (400, 40):
        monkeypatch.setattr(imputation, "_MOST_REFITS", most)
        errors.append(
            numbers(fitted(visits_trial(400)).average_effect(method="jump_to_reference"))[0, 1]
        )
    assert errors[0] != errors[1] and errors[0] == pytest.approx(errors[1], rel=0.005)


@pytest.mark.parametrize("method", MIXED)
def test_a_shift_moves_the_effect_by_the_ancova_of_who_is_missing(method):
    trial = visits_trial(100, "abc")
    results, rows = fitted(trial), trial.query("week == 12")
    grid = (
        results.tipping_point([0, -3], at=12, method=method)
        .summary_frame()
        .set_index(["arm", "shift_arm", "shift_versus"])
    )
    start = numbers(results.average_effect(method=method, at=12))
    assert_allclose(grid.xs((0, 0), level=(1, 2))[NUMBERS], start)
    rows = rows.assign(shift=-3.0 * rows.y.isna() * (rows.arm != "c"))
    moved = smf.ols("shift ~ arm + base", rows).fit().params["arm[T.b]"]
    assert grid.effect["b", -3, -3] == pytest.approx(start[0, 0] + moved)
    assert grid.std_err["b", -3, 0] > start[0, 1]


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("method", ["aipw", "mmrm"])
def test_at_the_tipping_point_the_interval_ends_at_the_margin(method, maximize):
    sign = 1 if maximize else -1
    results = fitted(
        visits_trial().assign(y=lambda rows: sign * rows.y), dropout="auto", maximize=maximize
    )
    asked = {"at": 12, "method": method, "margin": 0.5}
    text = results.tipping_point(**asked).text
    assert "b is non-inferior" in text and ("lower" if maximize else "higher") in text
    shift = -sign * float(text.split(" are ")[1].split()[0])
    table = results.tipping_point([0, shift], **asked)
    row = table.summary_frame().query("shift_arm != 0 and shift_versus == 0").iloc[0]
    assert row["ci_lower" if maximize else "ci_upper"] == pytest.approx(-sign * 0.5, abs=0.005)
    assert "non-inferiority" in table.plot().axes[0].get_title("left")


def test_the_plot_shows_each_visits_means_and_effect():
    results = fitted(visits_trial(arms="abc"))
    means, effects = results.plot_visits(method="mmrm").axes
    tables = [results.average_effect(method="mmrm", at=week) for week in WEEKS]
    assert_allclose(
        [line.get_ydata() for line in means.lines],
        np.transpose([one.arm_means()["mean"] for one in tables]),
    )
    assert_allclose(
        [line.get_ydata() for line in effects.lines[:2]],
        np.transpose([numbers(one)[:, 0] for one in tables]),
    )


def test_saving_and_pooling(tmp_path):
    fits = [
        fitted(visits_trial().assign(base=lambda rows, k=k: rows.base + k * (rows.id < 9)))
        for k in (0, 1)
    ]
    for table in (
        fits[0],
        fits[0].average_effect(),
        fits[0].tipping_point(method="mmrm", margin=1),
    ):
        table.save(tmp_path / "table.sdl", remove_data=True)
        assert said(sdlearn.load(tmp_path / "table.sdl")) == said(table)
    each = [one.average_effect(method="mmrm", at=8) for one in fits]
    pooled = numbers(sdlearn.pool(fits).average_effect(method="mmrm", at=8))
    assert pooled[0, 0] == pytest.approx(np.mean([numbers(one)[0, 0] for one in each]))
    with pytest.raises(InputError, match="visit"):
        sdlearn.pool([each[0], fits[1].average_effect(method="mmrm", at=4)])


def _carried_forward(trial):
    return trial.assign(y=trial.y.mask(trial.week == 12, trial.y.shift()))


FAULTS = {
    "Nobody in arm 'b' has an outcome at visit 12": lambda rows: rows.query(
        "week < 12 or arm == 'a'"
    ),
    "did not converge": _carried_forward,
    "At visit 2 the outcome is constant": lambda rows: rows.assign(
        y=rows.y.mask(rows.week == 2, 0)
    ),
    "At visit 2 the outcome is constant, or equals": lambda rows: rows.assign(
        y=rows.y.mask(rows.week == 2, rows.base)
    ),
    "both visit 8 and visit 12": lambda rows: rows.query(
        "week < 8 or (week == 8) == (id % 2 == 0)"
    ),
    "Visit 12 has 3 outcomes": lambda rows: rows.drop(rows.query("week == 12").dropna().index[3:]),
    "0 or 1": lambda rows: rows.dropna().assign(y=lambda own: 1 * (own.y > 3)),
}


@pytest.mark.parametrize("method", MIXED)
@pytest.mark.parametrize("fault", FAULTS)
def test_what_cannot_be_fitted_is_named(fault, method):
    results = fitted(FAULTS[fault](visits_trial(80)))
    with pytest.raises(InputError, match=fault):
        results.average_effect(method=method, at=4)
    assert "Mixed model" not in said(results.average_effect())


def test_a_level_that_cannot_be_fitted_has_a_note():
    trial = visits_trial().query("week < 12 or arm == 'a' or male == 1")
    table = fitted(trial).subgroup_effects(trial.male, method="mmrm", at=4)
    assert table.summary_frame().note.tolist() == ["not estimable", ""]
    assert "For male = 0: Nobody in arm 'b' has an outcome at visit 12" in said(table)


def test_what_does_not_combine_is_refused_by_name():
    trial = (
        visits_trial(80)
        .dropna()
        .eval("w = 1 + male")
        .eval("cost = exp(y / 9)")
        .eval("late = week > 4 and id > 40")
    )
    plain, mixed = fitted(trial), {"method": "mmrm"}
    lettered = trial.assign(week=trial.week.map(dict(zip(WEEKS, "wxyz", strict=True))))
    crossover = trial.assign(arm=np.where((trial.week > 4) == (trial.arm == "a"), "b", "a"))
    for call, message in [
        (lambda: plain.average_effect(at=5), "Choose from 2, 4, 8, 12"),
        (lambda: plain.average_effect(at=[2, 4]), "not a visit"),
        (lambda: fitted(trial, time=None).average_effect(at=2), "groups and time"),
        (lambda: fitted(trial, time=None).average_effect(**mixed), "groups and time"),
        (lambda: fitted(trial, time=None).plot_visits(), "groups and time"),
        (lambda: fitted(trial.assign(week=trial.index)), "planned visit"),
        (lambda: fitted(trial, sample_weight="w").average_effect(**mixed), "sample_weight"),
        (lambda: fitted(trial, "cost ~ 1", link="log").average_effect(**mixed), "link"),
        (lambda: plain.average_effect("odds_ratio", **mixed), "odds_ratio"),
        (lambda: plain.average_effect(target="treated", **mixed), "target"),
        (
            lambda: plain.get_robustcov_results("CR2", groups=trial.id // 4).average_effect(
                **mixed
            ),
            "cov_kwds",
        ),
        (lambda: plain.subgroup_effects(trial.late, **mixed), "change between a patient's visits"),
        (lambda: plain.tipping_point(method="ancova"), "tipping_point does not combine"),
        (
            lambda: fitted(lettered).average_effect(method="jump_to_reference"),
            "order of the visits",
        ),
        (lambda: fitted(crossover).average_effect(method="jump_to_reference"), "change arm"),
        (
            lambda: fitted(trial, "y ~ cost").average_effect(method="jump_to_reference"),
            "changes within patients",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("method", ["aipw", "unadjusted", "lin"])
def test_a_stratum_that_lost_an_arm_by_a_visit_is_refused(method):
    trial = visits_trial(leaving=0).assign(y=lambda rows: rows.y + 9 * rows.male)
    results = fitted(trial.query("not (week == 12 and male and arm == 'a')"), strata="male")
    with pytest.raises(InputError, match="At visit 12, 1 of the strata of male"):
        results.average_effect(method=method, at=12)
    for effect, error, *_ in (
        numbers(results.average_effect(method=one, at=at))[0] * 12 / at
        for one, at in ((method, 8), ("mmrm", 12))
    ):
        assert abs(effect - 2) < 3 * error


def test_patients_with_no_outcome_at_all_are_counted():
    trial = visits_trial(80)
    trial.loc[trial.id < 7, "y"] = np.nan
    text = "7 patient(s) have no outcome at any visit"
    assert text in said(fitted(trial).average_effect(method="jump_to_reference", at=12))
    assert text not in said(fitted(trial, dropout="auto").average_effect(method="mmrm"))


def test_a_variable_of_one_visit_does_not_select_those_who_stayed():
    trial = visits_trial(80)
    with pytest.raises(InputError, match="blank at some"):
        fitted(trial).subgroup_effects(trial.male.where(trial.week == 12), method="mmrm", at=12)
