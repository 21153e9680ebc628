import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sdlearn
from sdlearn.exceptions import InputError, InputTypeError
from tests.trials import design, make_trial, quick_model

FAST = {"variance": None, "repeats": 1}
TRIAL = make_trial(360).set_axis([f"p{k}" for k in range(360)])
TRIAL.loc[["p3", "p7"], "x2"] = np.nan
TRIAL["stage"] = pd.Categorical(np.resize(["late", "early"], 360), ["late", "unused", "early"])
TRIAL["ward"] = TRIAL.site % 12
USED = TRIAL.dropna()


@pytest.fixture(scope="module")
def results():
    return quick_model(TRIAL, controls="~ stage + C(ward)", **FAST).fit()


def test_a_level_is_the_mean_of_its_scores(results):
    scores = np.diff(results._analysis.scores.values)[:, 0]
    by_level = pd.Series(scores, USED.index).groupby(USED.stage, observed=True)
    frame = results.subgroup_effects("stage").summary_frame()
    assert frame.level.tolist() == ["late", "early"]
    assert frame.n.tolist() == by_level.size().tolist()
    np.testing.assert_allclose(frame.effect, by_level.mean())
    np.testing.assert_allclose(frame.std_err, by_level.sem())
    observed = USED[USED.arm == "a"].groupby("stage", observed=True).y.mean()
    np.testing.assert_allclose(frame.mean_versus, observed)
    welch = stats.ttest_ind(*(one for _, one in by_level), equal_var=False)
    assert frame.pvalue_interaction[0] == pytest.approx(welch.pvalue, abs=1e-3)


def test_tertiles_are_labelled_with_cuts_that_give_their_counts(results):
    frame = results.subgroup_effects("x1").summary_frame()
    low, high = float(frame.level[0][2:]), float(frame.level[2][2:])
    assert frame.n.tolist() == pd.qcut(USED.x1, 3).value_counts(sort=False).tolist()
    assert [(USED.x1 <= low).sum(), (USED.x1 > high).sum()] == [frame.n[0], frame.n[2]]
    assert frame.pvalue_interaction[0] < 0.001
    assert len(results.subgroup_effects("ward").summary_frame()) == 12
    assert len(results.subgroup_effects(TRIAL.x3.clip(lower=0.5)).summary_frame()) == 2


def test_values_are_aligned_however_they_come(results):
    expected = results.subgroup_effects(TRIAL.sex).summary_frame()
    for by in (TRIAL.sex[::-1], USED[["sex"]], TRIAL.sex.to_numpy(), USED.sex.tolist()):
        assert results.subgroup_effects(by).summary_frame().effect.equals(expected.effect)
    gaps = results.subgroup_effects(TRIAL.sex.where(TRIAL.x3 > 0))
    assert gaps.summary_frame().n.sum() == (USED.x3 > 0).sum()
    assert f"missing in {(USED.x3 <= 0).sum()} row" in gaps.summary().extra_txt


def test_a_model_of_arrays_names_its_columns():
    fitted = sdlearn.DLearning(USED.y, design(USED, "x1"), USED.arm).fit()
    by_name, by_value = (fitted.subgroup_effects(by).summary_frame() for by in ("x1", USED.x1))
    assert by_name.equals(by_value)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("sex", r"data\['sex'\]"),
        ("arm", "baseline"),
        ([], "empty"),
        (["x1", "x1"], "several"),
        (TRIAL.sex[:100], "index"),
        (TRIAL.index.to_series(), "Group them"),
        (TRIAL.x1 * np.nan, "every row"),
        (None, "Series"),
    ],
)
def test_bad_variables_are_refused(results, by, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        results.subgroup_effects(by)


def test_simultaneous_intervals_follow_the_overlap(results):
    def widening(by):
        single, joint = (
            results.subgroup_effects(by, joint=one).summary_frame() for one in (False, True)
        )
        assert ((joint.pvalue_adj < 0.05) == (joint.ci_lower * joint.ci_upper > 0)).all()
        return ((joint.ci_upper - joint.effect) / (single.ci_upper - single.effect)).mean()

    sidak = stats.norm.isf((1 - 0.95**0.5) / 2) / stats.norm.isf(0.025)
    assert widening(TRIAL.sex) == pytest.approx(sidak, abs=0.01)
    assert widening([TRIAL.sex, TRIAL.sex.rename("again")]) == pytest.approx(sidak, abs=0.01)
    assert widening([TRIAL.sex, "x1"]) > sidak + 0.1


def test_a_small_level_says_so_and_is_left_out_of_the_test(results):
    rare = TRIAL.sex.mask(np.arange(360) < 6, "rare")
    found = results.subgroup_effects(rare, joint=True)
    frame, without = found.summary_frame(), results.subgroup_effects(rare.mask(rare == "rare"))
    assert frame.ci_lower.isna().tolist() == [False, False, True]
    assert frame.pvalue_interaction[0] == pytest.approx(
        without.summary_frame().pvalue_interaction[0]
    )
    for form in ("as_text", "as_html", "as_latex", "as_csv"):
        assert "too few patients" in getattr(found.summary(), form)()


def test_a_level_without_events_is_not_taken_as_certain():
    quiet = (USED.site < 3).rename("quiet")
    fitted = quick_model(
        USED.assign(y=(USED.y > 3) & ~quiet, quiet=quiet),
        "y ~ quiet",
        main_effect="~ quiet",
        **FAST,
    ).fit()
    row = fitted.subgroup_effects("quiet").summary_frame().iloc[1]
    assert row.events_arm == row.events_versus == 0
    assert row.ci_upper > 2 / min(row.n_arm, row.n_versus)
    ratio = fitted.subgroup_effects("quiet", "ratio").summary_frame().iloc[1]
    assert np.isnan(ratio.effect)
    assert "no events" in ratio.note


def test_degrees_of_freedom_are_welchs_by_arm(results):
    scores, rows = results._analysis.scores, np.arange(20)
    arm = scores.sample.arm[rows]
    parts = np.bincount(arm, (scores.residuals * scores.inverse_probability)[rows] ** 2)
    welch = parts.sum() ** 2 / np.sum(parts**2 / (np.bincount(arm) - 1))
    row = results.subgroup_effects(np.arange(358) >= 20).summary_frame().iloc[0]
    assert row.ci_upper - row.effect == pytest.approx(stats.t.isf(0.025, welch) * row.std_err)


def test_saved_tables_and_saved_fits_give_the_same(results, tmp_path):
    found = results.subgroup_effects(["stage", "x1"], joint=True)
    found.save(tmp_path / "table.sdl", remove_data=True)
    results.save(tmp_path / "fit.sdl")
    again = sdlearn.load(tmp_path / "fit.sdl").subgroup_effects(["stage", "x1"], joint=True)
    for loaded in (sdlearn.load(tmp_path / "table.sdl"), again):
        assert loaded.summary().as_text() == found.summary().as_text()
