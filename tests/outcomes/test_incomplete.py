"""Missing outcomes and competing risks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import DesignWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:For .* the chance that the outcome")
QUICK = {"repeats": 1, "main_effect": "~ x", "variance": "~ x", "cv": 3}


def leaving(n=3000):
    """The effect is 1 + x/2. Treated patients with a poor interim reading leave."""
    rng = np.random.default_rng(27)
    d = pd.DataFrame(
        {"x": rng.normal(size=n), "arm": rng.integers(0, 2, n), "early": rng.normal(size=n)}
    )
    d["full"] = d.x + d.arm * (1 + d.x / 2) + 1.5 * d.early + rng.normal(size=n) / 2
    return d.assign(y=d.full.where(rng.random(n) < expit(1.2 + 1.2 * d.arm * d.early)))


D = leaving()


def fit(formula="y ~ x", data=D, **options):
    return sdf.sdlearning(formula, data, "arm", **QUICK | options).fit()


def effect(results, *args):
    return results.average_effect(*args).summary_frame().effect[0]


@pytest.mark.parametrize(
    "options",
    [
        {"dropout": "auto", "auxiliary": "~ early"},
        {"dropout": "~ 1", "auxiliary": "~ early"},
        {"dropout": "~ early * arm"},
        {"dropout": "auto", "auxiliary": "~ early + gappy"},
    ],
)
def test_dropout_removes_the_bias_of_complete_rows(options):
    results = fit(data=D.assign(gappy=D.early.where(D.index % 3 > 0)), **options)
    assert results.nobs == len(D) and list(results.params.index) == ["Intercept", "x"]
    assert_allclose(results.params, fit("full ~ x").params, atol=0.07)
    assert effect(results) == pytest.approx(effect(fit("full ~ x")), abs=0.07)
    assert effect(fit()) > effect(results) + 0.25
    assert "dropout=" in str(fit().summary())


def test_with_nothing_missing_it_is_the_ordinary_fit():
    ours, plain = fit("full ~ x", dropout="auto", auxiliary="~ early"), fit("full ~ x")
    assert_allclose(
        [*ours.params, *ours.bse, effect(ours)], [*plain.params, *plain.bse, effect(plain)]
    )


def test_auxiliary_values_reach_neither_the_main_effect_nor_the_variance():
    results = fit(dropout="~ early", auxiliary="~ early", main_effect="lasso", variance="loglinear")
    assert (
        abs(
            np.corrcoef([results.fitted_main_effect, results.fitted_variance[0]], D.early)[2, :2]
        ).max()
        < 0.08
    )


def test_ratios_new_data_arrays_and_saving(tmp_path):
    data = D.assign(y=(1.0 * (D.y > 0.5)).where(D.y.notna()), full=1.0 * (D.full > 0.5))
    results = fit(data=data[:2000], dropout="auto", auxiliary="~ early")
    for scale in ("ratio", "odds_ratio"):
        assert effect(results, scale) == pytest.approx(
            effect(fit("full ~ x", data[:2000]), scale), rel=0.1
        )
    results.save(tmp_path / "fit.sdl")
    new = sdlearn.load(tmp_path / "fit.sdl").value(data[2000:]).summary_frame().value
    assert new["all 1"] == pytest.approx(data[2000:].query("arm == 1").full.mean(), abs=0.05)
    assert sdlearn.DLearning(D.y, np.ones((len(D), 1)), D.arm, dropout="auto").fit().nobs == len(D)


def test_a_tipping_point_is_the_shift_that_ends_significance():
    results = fit(dropout="auto", auxiliary="~ early")
    found = results.tipping_point([-1, 0]).summary_frame().set_index(["shift_arm", "shift_versus"])
    assert_allclose(
        found.loc[(0, 0), ["effect", "std_err"]].astype(float),
        results.average_effect().summary_frame().loc[0, ["effect", "std_err"]].astype(float),
    )
    assert found.effect[0, 0] - found.effect[-1, 0] == pytest.approx(D.y.isna()[D.arm == 1].mean())
    size = float(results.tipping_point().text.split(" are ")[1].split()[0])
    assert results.tipping_point([-size, 0]).summary_frame().pvalue[1] == pytest.approx(
        0.05, abs=0.004
    )
    assert results.tipping_point().plot().axes
    with pytest.raises(InputError, match="dropout='auto'"):
        fit().tipping_point()


def test_the_remedy_for_a_tipping_point_of_a_time_to_an_event_works():
    rng = np.random.default_rng(5)
    event, lost = rng.exponential(3, len(D)), rng.exponential(5, len(D))
    data = D.assign(y=np.minimum(event, lost), died=(event <= lost).astype(int))
    options = {"status": "died", "horizon": 2, "main_effect": "auto", "variance": "auto"}
    results = fit(data=data, **options)
    with pytest.raises(InputError, match="recode an arm's early losses as events"):
        results.tipping_point()
    worst = fit(data=data.assign(died=data.died | (data.arm == 1) & (data.y < 2)), **options)

    def restricted_mean(rate):
        return (1 - np.exp(-2 * rate)) / rate

    found = worst.average_effect().summary_frame().iloc[0]
    truth = restricted_mean(1 / 3 + 1 / 5) - restricted_mean(1 / 3)
    assert found.effect == pytest.approx(truth, abs=3 * found.std_err)
    assert found.ci_upper < 0


def test_small_chances_are_counted():
    data = D.assign(y=D.full.where((D.early > -1.2) | (D.index % 60 == 0)))
    with pytest.warns(DesignWarning, match=r"For \d+ of 3000 rows"):
        fit(data=data, dropout="auto", auxiliary="~ early")


@pytest.mark.filterwarnings("ignore:propensity=None assumes")  # as the rows that stay suggest
def test_earlier_outcomes_account_for_later_dropout_whether_blank_or_absent():
    rng, n = np.random.default_rng(1), 1500
    arm = rng.integers(0, 2, n)
    y = arm[:, None] + rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)).cumsum(axis=1) / 2
    stays = np.cumprod(rng.random((n, 2)) < expit(0.5 + 1.2 * arm[:, None] * y[:, :2]), axis=1)
    seen = np.column_stack([np.ones(n), stays[:, 0] * (rng.random(n) < 0.9), stays[:, 1]])
    d = pd.DataFrame(
        {
            "id": np.repeat(range(n), 3),
            "week": np.tile([1, 2, 3], n),
            "arm": np.repeat(arm, 3),
            "full": y.ravel(),
        }
    )
    d = d.assign(y=d.full.where(seen.ravel() > 0), label="Week " + d.week.astype(str))

    def by_visit(outcome, data, **options):
        results = fit(
            f"{outcome} ~ C(week)",
            data,
            groups="id",
            main_effect="~ C(week)",
            variance=None,
            **options,
        )
        table = results.subgroup_effects(data.label)
        if "time" in options:
            assert f"({d.dropna().query('week == 3').arm.sum()})" in str(table.summary())
        return table.summary_frame().effect

    right = by_visit("full", d)
    for data in (d, d.dropna()):
        assert_allclose(by_visit("y", data, dropout="auto", time="week"), right, atol=0.11)
    assert by_visit("y", d)[2] > right[2] + 0.2
    with pytest.raises(InputError, match="changes within patients"):
        by_visit(
            "y",
            d.dropna().assign(z=lambda one: one.full**2),
            dropout="auto",
            time="week",
            controls="~ z",
        )


def with_two_causes(n=4000):
    """The drug leaves the event's hazard alone, and causes the competing event."""
    rng = np.random.default_rng(2)
    d = pd.DataFrame({"x": rng.integers(0, 2, n), "arm": rng.integers(0, 2, n)})
    times = rng.exponential(np.column_stack([3 - 2 * d.x, 2 - d.x, 5 - 4 * d.arm]))
    return d.assign(t=times.min(axis=1), cause=times.argmin(axis=1))


def test_the_risk_under_a_competing_event():
    results = fit("t ~ x", with_two_causes(), status="cause", event=1, competing=2, horizon=1)
    own, other = np.array([[0.5], [1.0]]), np.array([0.2, 1.0])
    risks = (own / (own + other) * -np.expm1(-own - other)).mean(axis=0)
    assert_allclose(results.average_effect().arm_means()["mean"], risks, atol=0.035)
    assert results.recommend().eq(1).all()
    assert "On competing" in str(results.summary()) and "competing event" in str(
        results.average_effect().summary()
    )
    assert results.plot_survival().axes[0].get_ylabel() == "Cumulative incidence"


def test_with_no_competing_event_it_is_the_ordinary_fit():
    data, options = (
        with_two_causes(600).eval("cause = cause % 2"),
        {"status": "cause", "horizon": 1},
    )
    assert_allclose(
        fit("t ~ x", data, event=1, competing=2, **options).params,
        fit("t ~ x", data, estimand="risk", **options).params,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"competing": 2, "event": 1, "estimand": "rmst"}, "does not combine with estimand"),
        ({"competing": 2}, "needs event"),
        ({"competing": [1, 2], "event": 1}, "in both"),
        ({"event": 1, "auxiliary": "~ x"}, "dropout='auto'"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        fit("t ~ x", with_two_causes(200), status="cause", horizon=1, **options)
