"""Cox's model and Mantel-Haenszel at their edges. tests/reference holds them to R's figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import BiasWarning, DesignWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")


def times_trial(n=600, arms="ab", seed=0, shape=1.0):
    """Each later arm has a hazard ratio of 0.6. Sicker centres treat more of their patients."""
    rng = np.random.default_rng(seed)
    centre, x = rng.integers(0, 3, n), rng.normal(size=n)
    arm = np.where(rng.random(n) < 0.2 + 0.3 * centre, rng.integers(1, len(arms), n), 0)
    time = (rng.exponential(size=n) / np.exp(centre + x / 2) / 0.6 ** (arm > 0)) ** np.where(
        arm, shape, 1
    )
    lost = rng.uniform(0.5, 3, n) / (1 + (arm > 0))
    trial = pd.DataFrame({"arm": np.array([*arms])[arm], "centre": centre, "x": x})
    return trial.assign(
        time=np.ceil(50 * np.minimum(time, lost)), died=1 * (time < lost), y=1 * (time < 0.3)
    )


def fitted(trial, formula="time ~ x", **options):
    return sdf.dlearning(
        formula, trial, "arm", **{"status": "died", "horizon": 20, "censoring": "~ 1"} | options
    ).fit()


def ratios(results, method="unadjusted", **options):
    return results.average_effect("hazard_ratio", method=method, **options)


def said(table):
    return " ".join(str(table.summary()).split())


def test_the_planted_ratio_needs_the_strata_and_ignores_the_horizon():
    trial = times_trial(4000)
    row = ratios(fitted(trial, strata="centre"), "ancova").summary_frame().iloc[0]
    assert abs(np.log(row.effect / 0.6)) < 3 * row.std_err
    assert ratios(fitted(trial), "ancova").summary_frame().effect[0] > 1
    assert (
        ratios(fitted(trial, strata="centre", horizon=5), "ancova").summary_frame().effect[0]
        == row.effect
    )


def test_many_small_strata_and_another_reference_agree_with_statsmodels():
    trial = times_trial(arms="abc").assign(centre=np.arange(600) // 4)
    with pytest.warns(DesignWarning, match="Mantel-Haenszel estimates and hazard ratios take them"):
        results = fitted(trial, strata="centre")
    frame = ratios(results, "ancova", versus="c").summary_frame()
    columns = np.column_stack([trial.arm == "a", trial.arm == "b", trial.x])
    theirs = PHReg(trial.time, columns, trial.died, strata=trial.centre, ties="efron").fit()
    assert_allclose(
        [np.log(frame.effect), frame.std_err], [theirs.params[:2], theirs.bse[:2]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("estimand", "maximize"), [("rmst", True), ("risk", True), ("rmst", False)]
)
def test_a_smaller_hazard_is_better_if_a_longer_time_is(estimand, maximize):
    results = fitted(times_trial(), strata="centre", estimand=estimand, maximize=maximize)
    table = ratios(results, margin=1.3 if maximize else 0.9)
    assert table.summary_frame().noninferior[0] == maximize
    assert f"Better: a {'smaller' if maximize else 'larger'} hazard" in said(table)
    with pytest.raises(InputError, match="is no loss"):
        ratios(results, margin=0.9 if maximize else 1.3)


def test_crossing_hazards_are_noted():
    for shape in (1, 0.4):
        text = said(ratios(fitted(times_trial(shape=shape), strata="centre"), "ancova"))
        assert ("clearly not proportional" in text) == (shape != 1)


def test_an_arm_with_no_events_has_no_ratio_and_moves_no_other():
    trial = times_trial(arms="abc").assign(died=lambda rows: rows.died * (rows.arm != "c"))
    table = ratios(fitted(trial))
    frame, two = table.summary_frame(), ratios(fitted(trial.query("arm != 'c'"))).summary_frame()
    assert np.isnan(frame.effect[1]) and frame.pvalue_logrank[1] < 0.001
    assert_allclose(frame.iloc[:1, 2:], two.iloc[:, 2:])
    assert "an arm has no events" in said(table) and "not reached" in said(table)
    assert ratios(fitted(trial), versus="c").summary_frame().effect.isna().all()


def test_an_infinite_ratio_is_not_printed():
    trial = times_trial(80).assign(
        time=lambda rows: rows.index + 1 + 100 * (rows.arm == "b"), died=1
    )
    table = ratios(fitted(trial, horizon=50))
    assert table.summary_frame().effect.isna().all() and "zero or infinite" in said(table)


def test_a_level_of_a_covariate_with_no_events_only_leaves_the_risk_sets():
    trial = times_trial().eval("spared = centre == 0").eval("died = died * (centre > 0)")
    ours, without = fitted(trial, "time ~ spared"), fitted(trial.query("not spared"), "time ~ 1")
    assert_allclose(
        *(ratios(one, "ancova").summary_frame()[["effect", "std_err"]] for one in (ours, without)),
        rtol=1e-5,
    )


def test_subgroups_have_the_usual_test_of_interaction_and_can_be_shrunk():
    trial = times_trial()
    results, asked = (
        fitted(trial, strata="centre"),
        {"scale": "hazard_ratio", "method": "unadjusted"},
    )
    frame = results.subgroup_effects((trial.x > 0).rename("high"), **asked).summary_frame()
    z = np.diff(np.log(frame.effect))[0] / np.linalg.norm(frame.std_err)
    assert frame.pvalue_interaction[0] == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-6)
    shrunken = results.subgroup_effects(["x", "centre"], shrink=True, **asked)
    assert np.ptp(shrunken.summary_frame().effect) < np.ptp(shrunken.summary_frame().plain_effect)
    assert "Hazard ratio" in shrunken.plot().axes[0].get_xlabel()


def test_saving_pooling_and_the_default_summary(tmp_path):
    trial = times_trial()
    results, path = fitted(trial), tmp_path / "table.sdl"
    table = ratios(results)
    assert f"Cox, all follow-up {table.summary_frame().effect[0]:.2f}" in said(
        results.average_effect()
    )
    table.save(path)
    assert sdlearn.load(path).arm_means(0.2).equals(table.arm_means(0.2))
    assert not table.arm_means(0.2).equals(table.arm_means())
    table.save(path, remove_data=True)
    assert said(sdlearn.load(path)) == said(table)
    assert sdlearn.load(path).arm_means(0.2).ci_lower.isna().all()
    results.save(path, remove_data=True)
    assert said(sdlearn.load(path).average_effect()) == said(results.average_effect())
    pooled = ratios(sdlearn.pool([results, fitted(trial.assign(x=trial.x.round(1)))]))
    assert pooled.summary_frame().effect[0] == pytest.approx(table.summary_frame().effect[0])
    assert "Hazard ratio" in said(pooled)


def common(trial, scale, **options):
    results = sdf.dlearning("y ~ 1", trial, "arm", strata="centre").fit()
    return results.average_effect(scale, method="mantel_haenszel", **options)


def test_matched_pairs_give_mcnemars_figures():
    outcomes = np.repeat([[1, 0], [0, 1], [1, 1], [0, 0]], [10, 25, 15, 50], axis=0)
    trial = pd.DataFrame(
        {"y": outcomes.ravel(), "arm": ["a", "b"] * 100, "centre": np.arange(200) // 2}
    )
    odds, difference = (
        common(trial, one).summary_frame().iloc[0] for one in ("odds_ratio", "difference")
    )
    assert_allclose([odds.effect, odds.std_err], [2.5, np.sqrt(1 / 10 + 1 / 25)])
    assert_allclose(
        [difference.effect, difference.std_err], [0.15, np.sqrt(35 - 15**2 / 100) / 100]
    )
    assert odds.pvalue_cmh == pytest.approx(stats.chi2.sf(15**2 / 35, 1))


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_three_arms_are_compared_in_pairs_that_share_their_reference(scale):
    trial = times_trial(arms="abc")
    frame, pair = (common(one, scale).summary_frame() for one in (trial, trial.query("arm != 'b'")))
    assert_allclose(frame.iloc[1:, 2:], pair.iloc[:, 2:])
    adjusted = common(trial, scale, adjust="dunnett").summary_frame()
    sidak = 1 - (1 - frame.pvalue) ** 2
    assert ((frame.pvalue < adjusted.pvalue_adj) & (adjusted.pvalue_adj < sidak)).all()


def test_no_events_give_a_note_and_a_stratum_without_an_arm_is_counted():
    trial = times_trial().assign(y=lambda rows: rows.y * (rows.arm == "a"))
    assert "an arm has no events" in said(common(trial, "ratio"))
    assert common(trial, "difference").summary_frame().ci_upper[0] < 0
    assert "1 strata, with" in said(common(trial.query("centre > 0 or arm == 'a'"), "difference"))


def test_what_does_not_combine_is_refused_by_name():
    trial = times_trial()
    timed, binary = fitted(trial), sdf.dlearning("y ~ x", trial, "arm").fit()
    few = trial.assign(died=1 * (trial.time.rank(method="first") < 4) + 0 * trial.died)
    for call, message in [
        (lambda: timed.average_effect("hazard_ratio"), "'unadjusted', 'ancova'"),
        (lambda: ratios(timed, "lin"), "does not combine with method='lin'"),
        (lambda: ratios(timed, target="overlap"), "target"),
        (lambda: timed.sensitivity("hazard_ratio"), "does not combine"),
        (lambda: ratios(binary), "needs a time to an event"),
        (lambda: ratios(fitted(few), "ancova"), "3 are too few"),
        (lambda: binary.average_effect(method="mantel_haenszel"), "strata"),
        (lambda: common(trial.assign(y=trial.x), "difference"), "0 or 1"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_separated_arms_with_tied_times_never_have_a_ratio():
    for seed in range(10, 16):
        rng = np.random.default_rng(seed)
        arm = np.arange(n := rng.integers(16, 50)) % 2
        trial = {"arm": arm, "time": rng.integers(1, 10, n) + 10 * arm, "died": rng.random(n) < 0.8}
        frame = ratios(fitted(pd.DataFrame(trial), "time ~ 1", horizon=5)).summary_frame()
        assert frame[["effect", "std_err"]].isna().all(axis=None)


def test_no_events_in_an_arm_do_not_make_it_non_inferior():
    trial = pd.DataFrame({"s": np.arange(200) % 2, "arm": np.arange(200) // 100, "y": 0})
    trial.loc[0, "y"] = 1
    results = sdf.dlearning("y ~ 1", trial, "arm", strata="s", maximize=False).fit()
    common, plain = (
        results.average_effect(method=one, margin=0.01) for one in ("mantel_haenszel", "unadjusted")
    )
    assert not common.summary_frame().noninferior[0] and common.arm_means().ci_upper.min() > 0.01
    assert_allclose(common.summary_frame().ci_upper, plain.summary_frame().ci_upper, rtol=0.02)


@pytest.mark.parametrize(("risk", "category"), [(0.2, DesignWarning), (0.8, BiasWarning)])
def test_merging_strata_says_what_was_merged_and_whether_it_confounds(risk, category):
    cells = [("a", 100, 100, 0.2), ("b", 40, 40, 0.2), ("c", 60, 1, risk)]
    trial = pd.DataFrame(
        (name, arm, 1 * (k < share * n))
        for name, *sizes, share in cells
        for arm, n in zip((1, 0), sizes, strict=True)
        for k in range(n)
    ).set_axis(["s", "arm", "y"], axis=1)
    with pytest.warns(category, match="merged into one, with 'b'"):
        results = sdf.dlearning("y ~ 1", trial, "arm", strata="s").fit()
    for scale in ("difference", "ratio"):
        text = " ".join(str(results.average_effect(scale).summary()).split())
        common = results.average_effect(scale, method="mantel_haenszel").summary_frame().effect[0]
        assert "2 are merged" in text and f"Mantel-Haenszel {round(common, 2) + 0.0:.2f}" in text
