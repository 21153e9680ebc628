"""How the visits are laid out must not change what is allowed for dropout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sdlearn.formula.api as sdf
from sdlearn.exceptions import BiasWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:For .* the chance that the outcome")
QUICK = {"repeats": 1, "main_effect": "~ base", "variance": None, "dropout": "auto", "cv": 3}


def wide_trial(skipped=0.0, n=3_000):
    """Controls leave after a poor visit. `full` is the last outcome, had nobody left."""
    rng = np.random.default_rng(35)
    arm, base = rng.integers(0, 2, n), rng.normal(size=n)
    y = (base + 0.4 * arm)[:, None] + rng.normal(size=(n, 3)).cumsum(axis=1)
    stays = np.cumprod(rng.random((n, 2)) < expit(1.2 + (1 - arm[:, None]) * y[:, :2]), axis=1)
    seen = np.column_stack(
        [np.ones(n), stays[:, 0] * (rng.random(n) >= skipped * stays[:, 1]), stays[:, 1]]
    )
    trial = pd.DataFrame(np.where(seen, y, np.nan), columns=["v1", "v2", "v3"])
    return trial.assign(id=range(n), arm=arm, base=base, full=y[:, 2])


def long_of(wide):
    long = wide.melt(["id", "arm", "base"], ["v1", "v2", "v3"], "visit", "y")
    return long.assign(old=1 * (long.base > 0))


def average(formula, data, **options):
    results = sdf.sdlearning(formula, data, "arm", **QUICK | options).fit()
    return results.average_effect().summary_frame().loc[0, ["effect", "std_err"]].astype(float)


def by_visit(data, formula="y ~ C(visit)", **options):
    options = QUICK | {"controls": "~ base", "groups": "id", "time": "visit"} | options
    return sdf.sdlearning(formula, data, "arm", **options).fit()


def at_the_end(data, **options):
    frame = by_visit(data, **options).subgroup_effects("visit").summary_frame()
    return frame[["effect", "std_err"]].iloc[-1]


@pytest.mark.parametrize("skipped", [0.0, 0.1])
@pytest.mark.parametrize("options", [{"auxiliary": "~ v2 + v1"}, {"dropout": "~ v1 + v2"}])
def test_wide_and_long_agree(skipped, options):
    wide = wide_trial(skipped)
    found = average("v3 ~ base", wide, **options)
    long = at_the_end(long_of(wide), dropout="~ 1" if "dropout" in options else "auto")
    assert_allclose(found, long, atol=0.3 * long.std_err)
    right = average("full ~ base", wide).effect
    assert abs(found.effect - right) < 0.12 < abs(average("v3 ~ base", wide).effect - right) / 2


@pytest.mark.parametrize("auxiliary", ["~ v1 + v2 + carried", "~ v1 + carried", "~ v1 + v2 + mean"])
@pytest.mark.parametrize("digits", [0, 6])
def test_a_visit_that_is_carried_forward_is_warned_of(auxiliary, digits):
    wide = (3 * wide_trial(n=400)[["v1", "v2", "v3", "base", "arm"]]).round(digits)
    wide = wide.assign(carried=wide.v2.fillna(wide.v1), mean=wide[["v1", "v2"]].mean(axis=1))
    with pytest.warns(BiasWarning, match="carried forward"):
        average("v3 ~ base", wide, auxiliary=auxiliary)
    average("v3 ~ base", wide, auxiliary="~ v1 + v2")  # any warning would be an error


def test_labels_that_may_not_be_decimals_give_no_order():
    long = long_of(wide_trial(n=400))
    long["visit"] = long.visit.map({"v1": "T1.8", "v2": "T1.9", "v3": "T1.10"})
    with pytest.raises(InputError, match="order of the visits"):
        by_visit(long)


def test_blank_covariates_at_missed_visits_are_filled_in():
    long = long_of(wide_trial(n=600))
    blank = long.assign(
        **{name: long[name].where(long.y.notna()) for name in ("arm", "base", "old")}
    )
    assert_allclose(at_the_end(blank), at_the_end(long))
    tables = (by_visit(one).subgroup_effects(one.old).summary_frame() for one in (blank, long))
    assert_allclose(*(one.effect for one in tables))
    with pytest.warns(BiasWarning, match=r"'dose' is blank at \d+ missed visit"):
        by_visit(long.assign(dose=long.y * 0 + np.sin(long.index)), controls="~ dose")


def test_the_order_of_visits_is_not_guessed():
    long = long_of(wide_trial(n=300))
    named = long.visit.map({"v1": "Week 4", "v2": "Week 12", "v3": "End"})
    with pytest.raises(InputError, match="order of the visits"):
        by_visit(long.assign(visit=named))
    with pytest.warns(BiasWarning, match="taken in that order"):
        by_visit(long.assign(visit=long.visit.replace("v1", "first")))
    ordered = pd.Categorical(named, ["Week 4", "Week 12", "End"], ordered=True)
    assert_allclose(at_the_end(long.assign(visit=ordered)), at_the_end(long))


def test_only_rows_with_an_outcome_identify_anything():
    wide = wide_trial(n=600).assign(old=lambda d: d.id % 2)
    wide["y"] = wide.full.mask((wide.arm == 1) & (wide.old == 1))
    with pytest.raises(InputError, match=r"have an outcome: .* no row where old is 1"):
        average("y ~ old", wide)
    with pytest.warns(BiasWarning, match="No outcome was observed in .* arm 1 where old is 1"):
        average("y ~ 1", wide, controls="~ old")
    long = long_of(wide.drop(columns="y"))
    with pytest.raises(InputError, match="Nobody in arm 0 has an outcome at visit 'v3'"):
        by_visit(long.assign(y=long.y.mask((long.arm == 0) & (long.visit == "v3"))), "y ~ 1")


def test_a_code_for_a_missed_visit_is_a_missing_value():
    wide = wide_trial(n=900)
    assert_allclose(
        average("v3 ~ base", wide, auxiliary="~ v1 + v2.fillna(0) + v2.isna()"),
        average("v3 ~ base", wide, auxiliary="~ v1 + v2"),
        atol=0.01,
    )
    grade = pd.cut(wide.v2, [-np.inf, 0, np.inf], labels=["low", "raised"]).astype(object)
    coded, blank = (wide.assign(grade=one) for one in (grade.fillna("absent"), grade))
    assert_allclose(
        *(average("v3 ~ base", one, auxiliary="~ v1 + grade") for one in (coded, blank)), atol=0.02
    )


@pytest.mark.parametrize(
    "names", [("1 month", "3 months", "12 months"), ("V1 (Week 2)", "V2 (Week 8)", "V3 (Week 12)")]
)
def test_labels_whose_numbers_give_the_order(names):
    long = long_of(wide_trial(n=300))
    named = long.visit.map(dict(zip(("v1", "v2", "v3"), names, strict=True)))
    assert_allclose(at_the_end(long.assign(visit=named)), at_the_end(long), atol=0.02)
