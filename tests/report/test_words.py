"""What an editor would send back."""

import re

import numpy as np
import pandas as pd
import pytest

import sdlearn.formula.api as sdf
from sdlearn.report.style import Style
from tests.trials import make_trial, quick_model


def flat(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def followed():
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"arm": np.arange(300) % 2, "x": rng.normal(size=300)})
    days = rng.uniform(10, 2000, 300)
    return trial.assign(
        days=days, t=days, status=rng.integers(0, 2, 300), falls=rng.poisson(2, 300)
    )


@pytest.mark.parametrize(
    ("column", "yname", "label"),
    [
        ("days", None, "Risk ratio of the event by day 1095 "),
        ("days", "Years of life", "Risk ratio of the event by day 1095 "),
        ("t", "Death within 2 years", "Risk ratio of the event by time 1095 "),
        ("t", "Second event", "Risk ratio of the event by time 1095 "),
        ("I(days * 1.1)", None, "Risk ratio of the event by time 1095 "),
        ("np.abs(days)", None, "Risk ratio of the event by time 1095 "),
        ("t", None, "Risk ratio of the event by time 1095 "),
        ("t", "Days to relapse", "Risk ratio of the event by day 1095 (Days to relapse)"),
    ],
)
def test_a_horizon_has_its_unit(followed, column, yname, label):
    options = {"status": "status", "horizon": 1095, "estimand": "risk"}
    results = sdf.dlearning(f"{column} ~ x", followed, "arm", **options).fit()
    assert label in flat(results.average_effect("ratio").summary(yname=yname))


@pytest.mark.parametrize(
    ("column", "unit"),
    [("days", "per day"), ("t", "per unit of t"), ("hundred_days", "per unit of hundred_days")],
)
def test_a_rate_has_its_unit(followed, column, unit):
    followed = followed.assign(hundred_days=followed.days / 100)
    results = sdf.dlearning("falls ~ x", followed, "arm", link="log", exposure=column).fit()
    (table,) = results.average_effect().summary(style="journal").tables
    assert table.title == f"Rate difference for falls, {unit}"
    assert table.data[0][2] == f"Adjusted rate {unit} (95% CI)"


@pytest.mark.parametrize("style", [Style(), Style(digits=2), Style(journal=True)])
def test_a_zero_has_no_sign(style):
    assert re.fullmatch(r"0\.0+", style.number(-1e-7, 0.5))
    assert style.number(-0.4, 0.5).startswith("-0.4")


@pytest.mark.parametrize("budget", [0.1, 0.2, 0.3, 0.37])
def test_a_budgets_cut_is_short_and_treats_the_same_patients(budget):
    trial = make_trial()
    policy = quick_model(trial, "y ~ x1").fit().policy(budget=budget)
    sign, cut = re.search(r"x1 ([>≤]) (\S+);", policy.rule_summary().text).groups()
    assert len(cut) <= 8
    assert (((trial.x1 > float(cut)) == (sign == ">")) == (policy.recommend() == "b")).all()


def test_sensitivity_and_the_screen_say_what_their_numbers_are():
    trial = make_trial()
    results = quick_model(trial.assign(y=trial.y + (trial.arm == "b"))).fit()
    assert "interval would include zero if a confounder explained" in results.sensitivity().text
    screen = results.screen_modifiers()
    assert "2 log BF" in flat(screen.summary())
    assert (screen.summary_frame().statistic == 2 * screen.summary_frame().log_bayes_factor).all()


def test_a_grey_interval_that_is_cut_has_arrows():
    shrunken = quick_model(make_trial()).fit().subgroup_effects(["x1", "x2"], shrink=True)
    frame = quick_model(make_trial()).fit().subgroup_effects(["x1", "x2"]).summary_frame()
    left, right = frame.ci_lower.median(), frame.ci_upper.median()
    lines = shrunken.plot(xlim=(left, right)).axes[0].lines
    grey = [one.get_marker() for one in lines if one.get_color() == "#999999"]
    assert (grey.count("<"), grey.count(">")) == (3, 3)


@pytest.mark.parametrize(
    ("ends", "text"),
    [((0.0035, 0.36), "0.180 (0.004 to 0.360)"), ((-0.0035, 0.36), "0.18 (0.00 to 0.36)")],
)
def test_a_limit_that_excludes_no_effect_is_not_rounded_onto_it(ends, text):
    row = pd.Series({"coef": 0.18, "std_err": 0.09, "ci_lower": ends[0], "ci_upper": ends[1]})
    assert Style(journal=True).interval(row) == text
