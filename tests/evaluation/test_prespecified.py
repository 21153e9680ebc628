import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore:For .* remaining uncensored")
METHODS = ("unadjusted", "ancova", "lin")
TRIAL = make_trial(450, "abc")
TRIAL = TRIAL.assign(
    event=1 * (TRIAL.y > 3),
    count=np.exp(TRIAL.y / 3).round(),
    weeks=2 + TRIAL.x3,
    t=np.exp(TRIAL.y / 3),
    died=TRIAL.site % 5 > 0,
)


def fit(formula="y ~ x1", data=TRIAL, **options):
    options = {"controls": "~ x2 + sex", "main_effect": "~ x1", "repeats": 1} | options
    return sdf.rdlearning(formula, data, "arm", **options).fit()


def words(table):
    return " ".join(str(table).split())


def blocks(n, shares, seed=0):
    """Permuted blocks in two strong strata, with these shares of arm 1 in twelfths."""
    rng, stratum = np.random.default_rng(seed), np.arange(n) * 2 // n
    arm = np.concatenate([rng.permutation(np.arange(12) < shares[k]) for k in stratum[::12]]) * 1
    x = rng.normal(size=n)
    return pd.DataFrame(
        {
            "s": stratum,
            "arm": arm,
            "x1": x,
            "y": 4 * stratum + x + arm * (1 + 2 * stratum) + rng.normal(size=n),
        }
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "Gaussian"), ("event", "Binomial"), ("count", "Poisson")]
)
def test_means_are_those_of_statsmodels_averaged_over_all_patients(method, outcome, family):
    terms = {"unadjusted": "arm", "ancova": "arm + x1 + x2 + sex", "lin": "arm * (x1 + x2 + sex)"}[
        method
    ]
    time = TRIAL.weeks if outcome == "count" else None
    theirs = smf.glm(
        f"{outcome} ~ {terms}", TRIAL, family=getattr(sm.families, family)(), exposure=time
    ).fit(tol=1e-13)
    means = [np.average(theirs.predict(TRIAL.assign(arm=arm)), weights=time) for arm in "abc"]
    options = {"link": "log", "exposure": "weeks"} if outcome == "count" else {}
    found = [
        fit(f"{outcome} ~ x1", random_state=seed, **options).average_effect(method=method)
        for seed in (0, 1)
    ]
    assert_allclose(found[0].arm_means()["mean"], means, rtol=1e-8)
    assert str(found[0].summary()) == str(found[1].summary())


def test_variances_are_welchs_and_hc2():
    results, by_arm = fit(), TRIAL.groupby("arm").y
    welch = stats.ttest_ind(by_arm.get_group("b"), by_arm.get_group("a"), equal_var=False)
    assert results.average_effect(method="unadjusted").summary_frame().pvalue[0] == pytest.approx(
        welch.pvalue
    )
    ols = smf.ols("y ~ arm + x1 + x2 + sex", TRIAL).fit(cov_type="HC2")
    assert_allclose(
        results.average_effect(method="ancova").summary_frame().std_err, ols.bse.iloc[1:3]
    )


def test_lins_variance_is_that_of_ye_and_others():
    trial = make_trial(6000)
    fits = [smf.ols("y ~ x1 + x2 + sex", trial[trial.arm == arm]).fit() for arm in "ab"]
    variance = (
        sum(one.resid.var() / one.nobs for one in fits)
        + (fits[1].predict(trial) - fits[0].predict(trial)).var() / 6000
    )
    assert fit(data=trial).average_effect(method="lin").summary_frame().std_err[0] == pytest.approx(
        variance**0.5, rel=0.005
    )


def test_the_unadjusted_variance_under_blocks_is_that_of_bugni_canay_and_shaikh():
    trial = blocks(2400, (8, 8))
    cells = trial.groupby(["s", "arm"]).y
    variance = (
        (cells.var().unstack() / [1 / 3, 2 / 3]).sum(axis=1).mean()
        + cells.mean().unstack().diff(axis=1)[1].var(ddof=0)
    ) / 2400
    found = (
        fit(data=trial, controls=None, strata="s")
        .average_effect(method="unadjusted")
        .summary_frame()
    )
    assert found.std_err[0] == pytest.approx(variance**0.5, rel=0.005)
    assert found.effect[0] == pytest.approx(trial.groupby("arm").y.mean().diff()[1])


@pytest.mark.parametrize("method", [*METHODS, "aipw"])
def test_an_allocation_that_differs_by_stratum_is_used(method):
    results = fit(data=blocks(2400, (2, 8)), controls=None, strata="s")
    found = results.average_effect(method=method)
    assert found.summary_frame().effect[0] == pytest.approx(2, abs=0.2)  # the plain gap is 4.6
    assert "allocation differs by stratum" in words(found.summary(style="journal"))
    assert_allclose(results.fitted_propensity[1].unique(), [2 / 12, 8 / 12])


def test_strata_enter_the_main_effect_unshrunken_and_small_ones_get_a_remedy():
    trial = blocks(240, (6, 6))
    level = fit(data=trial, controls=None, strata="s").fitted_main_effect.groupby(trial.s).mean()
    assert_allclose(level, trial.groupby("s").y.mean(), atol=0.1)
    with pytest.raises(InputError, match="as groups and not as strata"):
        fit(strata=["site", "sex"])


@pytest.mark.parametrize("method", METHODS)
def test_a_subgroup_gets_the_analysis_of_its_own_rows(method):
    table = fit(groups="site").subgroup_effects("sex", method=method).summary_frame()
    alone = (
        fit(data=TRIAL[TRIAL.sex == "m"], controls="~ x2", groups="site")
        .average_effect(method=method)
        .summary_frame()
    )
    assert_allclose(table[["effect", "std_err"]].tail(2), alone[["effect", "std_err"]])


@pytest.mark.parametrize(
    ("maximize", "scale", "margin", "boundary"),
    [
        (True, "difference", 0.1, -0.1),
        (False, "difference", 0.25, 0.25),
        (True, "ratio", 0.9, 0.9),
        (False, "odds_ratio", 3, 3),
    ],
)
@pytest.mark.parametrize("adjust", [None, "dunnett"])
def test_noninferiority_matches_the_interval(maximize, scale, margin, boundary, adjust):
    found = fit("event ~ x1", maximize=maximize).average_effect(scale, margin=margin, adjust=adjust)
    alpha = 2 * found.summary_frame().pvalue_noninferiority.clip(upper=0.4).max()
    frame = found.summary_frame()
    assert (
        frame.noninferior
        == ((frame.ci_lower > boundary) if maximize else (frame.ci_upper < boundary))
    ).all()
    if 1e-3 < alpha < 0.8:
        ends = found.summary_frame(alpha)
        assert (ends.ci_lower.min() if maximize else ends.ci_upper.max()) == pytest.approx(
            boundary, abs=1e-3
        )
    assert "Non-inferiority" in str(found.summary())


def test_holm_and_refusals():
    frame = fit().average_effect(adjust="holm").summary_frame()
    assert_allclose(frame.pvalue_adj, sm.stats.multipletests(frame.pvalue, method="holm")[1])
    with pytest.raises(InputError, match="change maximize"):
        fit("event ~ x1").average_effect("ratio", margin=1.3)
    with pytest.raises(InputError, match="does not combine with status"):
        fit("t ~ x1", status="died", horizon=3).average_effect(method="ancova")


@pytest.mark.parametrize(
    ("loss", "gain", "top"), [("risk", "survival", 1), ("time_lost", "rmst", 3)]
)
def test_a_loss_is_the_mirror_of_its_gain_and_the_rule_is_the_same(loss, gain, top):
    lost, gained = (fit("t ~ x1", status="died", horizon=3, estimand=one) for one in (loss, gain))
    assert_allclose(lost.params, -gained.params, atol=1e-9)
    assert lost.recommend().equals(gained.recommend())
    assert_allclose(
        lost.average_effect().arm_means()["mean"], top - gained.average_effect().arm_means()["mean"]
    )
    assert "smaller is better" not in str(lost.summary(yname="Survival"))
    assert lost.plot_kaplan_meier().axes[0].get_ylabel() == "Cumulative incidence"


def test_tables_and_figures_stand_alone():
    results = fit(data=TRIAL.assign(y=TRIAL.y.mask(TRIAL.index < 40)))
    assert all(
        word in str(results.average_effect().summary())
        for word in ("Unadjusted", "ANCOVA", sdlearn.__version__, "random_state=0")
    )
    table = results.subgroup_effects("sex", method="ancova")
    drawn = " ".join(one.get_text() for one in table.plot(xlim=(-1, 2)).axes[0].texts)
    for text in map(words, (table.summary(style="journal"), drawn)):
        assert all(
            word in text
            for word in ("ANCOVA", "x1, sex, x2", "randomised", "40 dropped", "dropout=")
        )
    assert table.plot(xlim=(-1, 2)).axes[0].get_xlim() == (-1, 2)
    assert "40 dropped" in words(results.plot_effect("x1").get_supxlabel())


def test_a_plot_of_one_arm_tests_that_arm_alone():
    trial = TRIAL.assign(y=TRIAL.y + 2 * (TRIAL.arm == "c") * (TRIAL.sex == "m"))
    table = fit(data=trial).subgroup_effects("sex", method="unadjusted")
    pair = (
        fit(data=trial[trial.arm != "c"])
        .subgroup_effects("sex", method="unadjusted")
        .summary_frame()
    )
    texts = [one.get_text() for one in table.plot(arm="b").axes[0].texts]
    assert f"{pair.pvalue_interaction[0]:.3f}" in texts and "<0.001" not in texts
