"""A verdict needs the data to support it, and being missing is a value like any other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.PropensityWarning")
QUICK = {"repeats": 1, "main_effect": "lasso", "variance": None}


def patients(n=2_000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "noise"])
    return data.assign(arm=np.arange(n) % 2, u=rng.random(n), sex=rng.integers(0, 2, n))


def fit(formula, data, **options):
    return sdf.sdlearning(formula, data, "arm", **QUICK | options).fit()


def words(results):
    return " ".join(str(results.summary()).split())


def two_by_two(x1, n1, x0, n0):
    y = np.concatenate([np.arange(n1) < x1, np.arange(n0) < x0])
    return fit(
        "y ~ 1", patients(n1 + n0).assign(y=1 * y, arm=np.repeat([1, 0], [n1, n0])), controls="~ x"
    )


# Newcombe's examples (Statistics in Medicine, 1998), and one that defeats statsmodels' solver.
@pytest.mark.parametrize(
    ("table", "ends"),
    [
        ((56, 70, 48, 80), (0.0528, 0.3382)),
        ((9, 10, 3, 10), (0.1700, 0.8406)),
        ((10, 10, 0, 20), (0.7156, 1.0)),
        ((3, 150, 0, 150), (-0.0053, 0.0572)),
    ],
)
def test_two_proportions_get_score_intervals(table, ends):
    found = two_by_two(*table).average_effect(method="unadjusted")
    assert_allclose(
        found.summary_frame().loc[0, ["ci_lower", "ci_upper"]].astype(float), ends, atol=6e-5
    )
    assert "Miettinen" in words(found)


@pytest.mark.parametrize(("scale", "name"), [("ratio", "ratio"), ("odds_ratio", "odds-ratio")])
def test_so_do_their_ratios(scale, name):
    from statsmodels.stats.proportion import score_test_proportions_2indep

    found = two_by_two(5, 56, 2, 29).average_effect(scale, method="unadjusted").summary_frame()
    for end in (found.ci_lower[0], found.ci_upper[0]):
        assert score_test_proportions_2indep(5, 56, 2, 29, end, name).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["aipw", "unadjusted", "ancova", "lin"])
def test_no_method_finds_non_inferiority_on_too_few_failures(method):
    results = two_by_two(95, 100, 100, 100)
    found = results.average_effect(method=method, margin=0.1).summary_frame().iloc[0]
    assert found.ci_lower < -0.1 and not found.noninferior
    assert results.average_effect(method=method, margin=0.13).summary_frame().noninferior[0]


def test_a_margin_or_threshold_that_no_risk_can_reach_is_refused():
    results = two_by_two(60, 100, 80, 100)
    with pytest.raises(InputError, match="margin=10 cannot be reached"):
        results.average_effect(margin=10)
    with pytest.raises(InputError, match="threshold=5 cannot be reached"):
        results.policy(threshold=5)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("threshold", [0.8, 1.25])
def test_a_ratio_threshold_is_read_as_written(maximize, threshold):
    data = patients()
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + 0.4 * data.arm * data.x))
    results = fit("y ~ x", data, link="log", maximize=maximize)
    above = np.exp(results.predict()) > threshold
    assert (results.policy(threshold=threshold).recommend() == (above == maximize)).all()
    assert f"ratio of means {'above' if maximize else 'below'} {threshold}" in words(
        results.who_benefits(threshold=threshold)
    )


def test_two_groups_get_the_test_of_gail_and_simon():
    data = patients(800).eval("y = noise + arm * (0.6 * sex - 0.25)")
    results = fit("y ~ sex", data)
    z = results.t_test([[1, 0], [1, 1]]).statistic
    assert z[0] < 0 < z[1]
    assert results.who_benefits().pvalue == pytest.approx(stats.norm.sf(abs(z).min()))


@pytest.mark.parametrize("shape", ["x**2", "x * z", "1.5 * (abs(x) > 1)"])
def test_yardsticks_see_a_confounder_that_is_no_line(shape):
    data = patients(4_000)
    hidden = data.eval(shape).clip(-3, 3)
    data["arm"] = 1 * (data.u < expit(0.7 * (hidden - hidden.mean())))
    data["y"] = hidden + 1.5 * data.noise + 0.3 * data.sex
    found = fit("y ~ 1", data, controls="~ x + z + sex", propensity="auto").sensitivity()
    table = found.yardsticks.set_index("variable")
    assert table.cf_y["x"] == pytest.approx(hidden.var() / (hidden.var() + 1.5**2), rel=0.2)
    assert table.cf_d["x"] > 0.05 > 5 * table.cf_d["sex"]


def test_a_tree_spends_its_budget_or_says_why_not():
    data = patients().eval("y = 0.3 * noise + arm * (1 + sex + 0.2 * x)")
    for depth in (1, 2):
        policy = fit("y ~ sex + x", data).policy(budget=0.3, depth=depth)
        assert 0.29 < policy.recommend().mean() <= 0.3 and "Unspent" not in words(policy)
    assert "found no better tree" in words(fit("y ~ sex", data).policy(budget=0.3, depth=1))
    assert "next in line tie" in words(fit("y ~ sex", data).policy(budget=0.3))
    assert "predicted to gain enough" in words(
        fit("y ~ sex", data).policy(budget=0.8, threshold=1.5)
    )


@pytest.mark.parametrize(("min_leaf", "least"), [(None, 10), (30, 30)])
def test_no_leaf_holds_a_handful(min_leaf, least):
    results = fit("y ~ x + z", patients(170).eval("y = noise + arm * (x + z)"))
    sizes = (
        results.policy(depth=3, min_leaf=one)._stated.leaf_shares * 170 for one in (min_leaf, 1)
    )
    assert next(sizes).min().round() >= least > next(sizes).min().round()
    with pytest.raises(InputError, match="only to a tree"):
        results.policy(min_leaf=5)


@pytest.mark.parametrize(
    ("harmed", "text"),
    [
        ("lab != lab", "If lab is missing, give arm = 0."),
        ("lab != lab or lab < 0", r"If lab ≤ -?[\d.]{1,5}, or lab is missing, give arm = 0."),
        ("lab != lab or lab > 0", r"If lab > -?[\d.]{1,5}, or lab is missing, give arm = 0."),
    ],
)
def test_a_tree_says_where_the_missing_go(harmed, text):
    data = patients().assign(lab=lambda d: d.x.where(d.u > 0.25))
    data["y"] = 0.3 * data.noise + data.arm * (1 - 2 * data.eval(harmed))
    policy = fit("y ~ lab.fillna(0) + lab.isna()", data).policy(depth=1)
    assert pd.Series([policy.rule_summary().text]).str.contains(text)[0]
    assert policy.recommend({"lab": [np.nan]}).tolist() == [0]
    assert "(missing)" in words(policy)


def test_a_flag_that_is_blank_for_no_is_a_variable():
    data = patients().assign(
        flag=lambda d: pd.Series("yes", d.index).where(d.u < 0.3 + 0.2 * d.arm)
    )
    data["y"] = data.noise + data.arm * (2 * data.flag.notna() - 1)
    results = fit("y ~ flag.fillna('no')", data)
    assert "If flag is missing, give arm = 0." in results.policy(depth=1).rule_summary().text
    table = results.balance().summary_frame().set_index("level")
    assert table.smd_before["(missing)"] == pytest.approx(-0.2 / 0.23**0.5, abs=0.1)


def test_balance_and_the_screen_see_who_lacks_a_measurement():
    data = patients().assign(lab=lambda d: d.x.where(d.u > 0.2))
    data["y"] = data.noise + data.arm * data.lab.isna()
    results = fit("y ~ 1", data, controls="~ lab.fillna(0) + lab.isna() + z")
    assert results.balance().summary_frame().level.tolist() == [None, "(missing)", None]
    assert "missing" in results.screen_modifiers().summary_frame().iloc[0].tolist()


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_shrunken_effects_meet_the_plain_ones_in_a_large_trial(scale):
    data = patients(80_000).assign(severe=lambda d: 1 * (d.x > 0))
    data["menopause"] = (1 * (data.z > 0)).where(data.sex == 1)
    effect = -1.2 + 1.1 * data.severe - 0.8 * data.sex
    data["y"] = 1 * (data.u < expit(-2 + 2.5 * data.severe + data.arm * effect))
    results = fit("y ~ 1", data, controls="~ severe + sex", main_effect="~ severe")
    table = results.subgroup_effects(["severe", data.menopause], scale, shrink=True).summary_frame()
    gaps = (
        table.effect - table.plain_effect
        if scale == "difference"
        else np.log(table.effect / table.plain_effect)
    )
    assert (abs(gaps) < 1.5 * table.plain_std_err).all()
    assert_allclose(table.std_err[:2], table.plain_std_err[:2], rtol=0.15)


def test_groups_of_equal_risk_have_equal_outcomes_wherever_the_origin():
    data = patients(600).eval("y = 3 * sex + noise")
    options = {"controls": "~ sex", "repeats": 8, "main_effect": "~ sex"}
    table, moved = (
        fit("y ~ 1", one, **options).risk_groups().summary_frame()
        for one in (data, data.eval("y = y + 1e6"))
    )
    inner = table.observed.to_numpy()
    assert abs(inner[1] - inner[0]) < 0.5 and abs(inner[3] - inner[2]) < 0.5
    assert_allclose(moved.observed - 1e6, table.observed, atol=1e-6)


def test_one_far_value_is_named():
    data = patients(300).eval("y = noise")
    with pytest.raises(InputError, match=r"'x' has 1 value\(s\) far from the rest, such as 1e\+09"):
        fit("y ~ x", data.assign(x=data.x.mask(data.index == 7, 1e9)))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("level", [0.0, 3.0])
@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
def test_a_constant_arm_is_quiet(scale, level):
    data = patients(300)
    data["y"] = np.where(data.arm == 1, np.exp(data.noise), level)
    results = fit("y ~ x", data, main_effect="auto", variance="auto")
    for method in ("aipw", "unadjusted", "ancova", "lin"):
        assert "Each arm" in words(results.average_effect(scale, method=method))
        assert "Overall" in words(results.subgroup_effects("x", scale, method=method))
    for one in (
        results,
        results.adaptive,
        results.value(),
        results.sensitivity(),
        results.balance(),
        results.risk_groups(),
        results.screen_modifiers(),
        results.who_benefits(),
        results.validate(),
    ):
        assert words(one)


def test_a_noisy_level_does_not_push_a_precise_odds_ratio_away():
    data = patients(4_000).assign(severe=lambda d: 1 * (d.x > 0))
    data["y"] = 1 * (data.u < np.where(data.severe, 0.5 * 0.81**data.arm, 0.08 * 0.25**data.arm))
    results = fit("y ~ 1", data, controls="~ severe + sex", main_effect="~ severe")
    row = (
        results.subgroup_effects(["severe", "sex"], "odds_ratio", shrink=True)
        .summary_frame()
        .iloc[1]
    )
    assert abs(np.log(row.effect / row.plain_effect)) < row.plain_std_err
    assert row.std_err > 0.8 * row.plain_std_err


def test_a_yardstick_is_a_partial_r_squared_however_strong():
    data = patients(8_000)
    data = data.assign(arm=1 * (data.u < expit(data.x / 2))).eval("y = 2 * x + noise")
    found = fit("y ~ 1", data, controls="~ x", propensity="~ x").sensitivity()
    left = 4 * (data.x - data.groupby("arm").x.transform("mean")).var()
    assert found.yardsticks.cf_y[0] == pytest.approx(left / (left + 1), abs=0.02)


def test_the_score_test_reaches_every_target_and_pooled_tables():
    data = patients(300).assign(
        arm=np.arange(300) // 100, y=~np.isin(np.arange(300), [*range(100, 105), 200]) * 1
    )
    found = fit("y ~ x", data).average_effect(target="treated", margin=0.1).summary_frame()
    assert found.noninferior.tolist() == [False, True]
    tables = [
        fit("y ~ x", data.eval(f"x = x + {k} * z")).average_effect(method="unadjusted")
        for k in (0, 0.1)
    ]
    assert sdlearn.pool(tables).summary_frame().ci_lower[0] == pytest.approx(-0.112, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ("lab.fillna(0) + lab.isna()", "For lab missing, give arm = 0."),
        ("stage.fillna('unknown')", "For stage missing, give arm = 0."),
        ("lab.fillna(0) + lab.isna() + z", "× [lab = missing]"),
    ],
)
def test_a_rule_in_words_has_a_case_for_the_missing(terms, text):
    data = patients().assign(lab=lambda d: d.x.where(d.u > 0.25))
    data["stage"] = data.sex.map({0: "I", 1: "II"}).where(data.u > 0.25)
    data["y"] = data.noise + data.arm * (data.lab.fillna(-2) + 1)
    assert text in fit(f"y ~ {terms}", data).rule_summary().text
