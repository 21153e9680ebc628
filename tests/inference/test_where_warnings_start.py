"""Each check has a level: data just short of it are quiet, and data just past it are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests.by_hand import indicators
from tests.trials import known_model, make_trial

AROUND = pytest.mark.parametrize(("pvalue", "warns"), [(0.00095, True), (0.00105, False)])


def said(trial, formula="y ~ 1", cov_type=None, **options):
    """The fit's warnings and its summary, on one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = known_model(trial, formula, **options).fit(cov_type).summary()
    return " ".join(" ".join([str(summary), *(str(one.message) for one in caught)]).split())


def in_turn(n, arms="ab", **options):
    return make_trial(n, **options).assign(arm=list(arms) * (n // len(arms)))


@AROUND
@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_given_propensities_against_the_observed_shares(arms, pvalue, warns):
    k = len(arms)

    def chance(p):
        variance = max(p * (1 - p), (1 / k - p) ** 2 + (k - 1) / k**2)
        return 2 * stats.norm.sf((p - 1 / k) * np.sqrt(240 / variance)) * (k if k > 2 else 1)

    p = optimize.brentq(lambda p: chance(p) - pvalue, 1 / k, 0.9)
    given = dict.fromkeys(arms, (1 - p) / (k - 1)) | {"a": p}
    assert ("disagree with the observed" in said(in_turn(240, arms), propensity=given)) == warns


@AROUND
@pytest.mark.parametrize("weighted", [False, True])
def test_covariates_that_predict_the_arm_only_together(weighted, pvalue, warns):
    trial = in_turn(240, noise_columns=12).assign(w=np.repeat([1.0, 2], 120))
    names, code = [f"z{j}" for j in range(12)], indicators(trial.arm) @ [-1, 1]
    noise = trial[names] - trial.groupby(["arm", "w"])[names].transform("mean")

    def chance(shift):
        x = stats.zscore(noise.to_numpy() + shift * code[:, None])
        design, target = (
            (x * (trial.w.to_numpy() * code)[:, None], code**2) if weighted else (x, code)
        )
        explained = target @ design @ np.linalg.lstsq(design, target, rcond=None)[0]
        return stats.chi2.sf(explained, 12) * (2 if weighted else 1)

    shift = optimize.brentq(lambda shift: chance(shift) - pvalue, 0.01, 1)
    trial[names] = noise + shift * code[:, None]
    text = said(trial, controls="~ " + " + ".join(names), sample_weight="w" if weighted else None)
    assert ("clearly predict the arm" in text) == warns


@AROUND
def test_pearsons_test_of_each_clusters_arms_allows_for_small_counts(pvalue, warns):
    def chance(p):
        expected = 6 * np.array([p, 1 - p])
        scale = 1 + (np.sum(1 / expected) - 4 / 6) / 2
        return stats.chi2.sf(40 * np.sum((3 - expected) ** 2 / expected) / scale, 40 / scale)

    p = optimize.brentq(lambda p: chance(p) - pvalue, 0.5, 0.95)
    trial = in_turn(240).assign(site=np.arange(240) // 6, p=np.repeat([p, 1 - p], 120))
    assert ("differs between the clusters" in said(trial, groups="site", propensity="p")) == warns


@pytest.mark.parametrize(
    ("ratio", "advice"),
    [(0.79, "too wide"), (0.81, None), (1.05, None), (1.07, "too narrow")],
)
def test_the_typical_ratio_of_the_sandwich_to_the_asymptotic_errors(ratio, advice):
    trial = make_trial(400)
    model = known_model(trial, "y ~ x1")
    typical = np.sqrt(np.mean((model.fit("HC3").bse / model.fit().bse) ** 2))
    text = said(trial.assign(v=trial.v * (typical / ratio) ** 2), "y ~ x1")
    assert [one for one in ("too wide", "too narrow") if one in text] == [advice] * bool(advice)


@pytest.mark.parametrize(("cov_type", "enough"), [("cluster", 30), ("CR2", 12), ("CR3", 12)])
def test_how_many_clusters_are_few(cov_type, enough):
    for count in (enough - 1, enough):
        trial = in_turn(120).assign(site=np.arange(120) // 2 % count)
        text = said(trial, cov_type=cov_type, groups="site")
        assert (f"With only {count} clusters" in text) == (count < enough)


@pytest.mark.parametrize(("events", "warns"), [(9, True), (10, False)])
def test_five_events_for_each_coefficient_are_enough(events, warns):
    trial = in_turn(120).assign(y=1.0 * (np.arange(120) < events), m=0.1)
    assert (f"Only {events} rows differ" in said(trial, "y ~ x1", variance=None)) == warns


@pytest.mark.parametrize(("rows", "warns"), [(82, True), (80, False)])
def test_a_cluster_dominates_with_over_two_thirds_of_an_arm(rows, warns):
    trial = in_turn(120).assign(site=np.maximum(np.arange(120) - rows + 2, 0) // 2)
    assert ("two thirds of an arm" in said(trial, groups="site")) == warns


@pytest.mark.parametrize("groups", [None, "id"])
@pytest.mark.parametrize(("units", "warns"), [(7, True), (6, False)])
def test_a_constant_level_is_named_once_chance_would_not_give_it(units, warns, groups):
    """Half of all outcomes are 0, and 2⁻¹⁴ < 10⁻⁴/√2 < 2⁻¹²."""
    rows = np.arange(120)
    trial = in_turn(120).assign(id=rows, stage=np.where(rows < 2 * units, "early", "late"))
    trial["y"] *= rows >= 60
    trial = pd.concat([trial] * 2, ignore_index=True) if groups else trial
    text = said(trial, "y ~ stage", groups=groups)
    assert ("constant in every arm where stage = 'early'" in text) == warns


@pytest.mark.parametrize("slope", [0, 2])
def test_a_control_or_the_clusters_size_that_changes_the_effect_is_named(slope):
    trial = make_trial(400).assign(
        site=(40 * np.linspace(0, 1, 400, endpoint=False) ** 0.5).astype(int)
    )
    size = np.log(trial.groupby("site").y.transform("size"))
    trial["y"] += slope * (indicators(trial.arm) @ [-0.5, 0.5]) * (trial.x3 + size - size.mean())
    text = said(trial, "y ~ x1", controls="~ x2 + x3")
    assert ("The effect changes with 'x3', which" in text) == bool(slope)
    text = said(trial, "y ~ x1 + x3", groups="site", cov_struct="exchangeable")
    assert ("cluster size is informative" in text) == bool(slope)


@pytest.mark.parametrize("carried", [0, 3])
def test_a_correlation_that_moves_the_estimate_is_reported(carried):
    trial = make_trial(600).assign(site=np.arange(600) // 3, v=1.0)
    code = pd.Series(indicators(trial.arm) @ [-0.5, 0.5])
    trial["y"] += carried * code.groupby(trial.site).transform("mean") + 2 * np.sin(trial.site**2)
    text = said(trial, groups="site", cov_struct="exchangeable")
    assert ("correlation moves the estimates" in text) == bool(carried)
