"""The weights, and what is pooled, compared or tested, never change the question in silence."""

import numpy as np
import pandas as pd
import pytest

import sdlearn
from sdlearn.exceptions import BiasWarning, DesignWarning, InputError
from tests.ordinary.trials import by_visit, fit, followed, measured


def said(category, run):
    with pytest.warns(category) as caught:
        found = run()
    return found, " ".join(str(one.message) for one in caught)


def with_baseline():
    trial = by_visit((0, 2, 4, 8))
    return trial.assign(
        y=trial.y * (trial.week > 0), visit=trial.visit.replace("Week 0", "Baseline")
    )


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ x + visit", {"variance": "auto"}, "visit = 'Baseline'"),
        ("y ~ x", {"variance": "~ week"}, "week = 0"),
        ("y ~ x", {"cov_struct": "unstructured", "time": "visit"}, "time = 'Baseline'"),
        ("I(y + x) ~ x + visit", {"variance": "loglinear"}, "equals x where visit = 'Baseline'"),
    ],
)
def test_baseline_rows_are_named(formula, options, named):
    _, text = said(BiasWarning, lambda: fit(formula, with_baseline(), groups="id", **options))
    assert named in text and "subset=" in text


def test_a_control_that_modifies_the_effect_is_named_and_both_tests_are_shown():
    """Both levels of x have the same mean effect, but the weights tell them apart."""
    trial, rng = measured(6000).assign(x=lambda d: d.index % 2), np.random.default_rng(0)
    trial["severity"], trial["age"] = rng.normal(size=(2, 6000))
    noise = np.exp(0.5 * trial.severity * trial.x) * rng.normal(size=6000)
    trial["y"] = trial.arm * (0.5 + 0.5 * trial.severity) + noise
    options = {"controls": "~ severity + age", "variance": "~ severity:x"}
    results, text = said(BiasWarning, lambda: fit("y ~ x", trial, **options))
    assert "changes with 'severity'," in text
    assert results.test_heterogeneity().pvalue < 0.05 < results.initial.test_heterogeneity().pvalue
    assert "Unweighted test" in str(results.summary(style="journal"))


def test_an_informative_cluster_size_is_named():
    rng = np.random.default_rng(0)
    sizes = rng.choice([3, 30], 120)
    ward = np.repeat(np.arange(120), sizes)
    trial = measured(len(ward)).assign(ward=ward, arm=ward % 2)
    trial["y"] = trial.arm * 2.0 * (sizes[ward] > 3) + rng.normal(size=120)[ward] / 2 + trial.x
    trial["y"] += rng.normal(size=len(ward))
    _, text = said(
        BiasWarning, lambda: fit("y ~ x", trial, groups="ward", cov_struct="exchangeable")
    )
    assert "reweights the clusters" in text


def test_horizons_are_not_mixed():
    fits = [fit("t ~ x", followed(), status="died", horizon=h) for h in (200, 500)]
    for parts in (fits, [one.average_effect() for one in fits]):
        with pytest.raises(InputError, match="horizon"):
            sdlearn.pool(parts)
    table, text = said(DesignWarning, lambda: sdlearn.compare(dict(zip("ab", fits, strict=True))))
    assert "to time 500, but is evaluated on the event-free time up to time 200" in text
    assert "same horizon" in " ".join(str(table.summary()).split())
    other = fit("t ~ x", followed(seed=1), status="died", horizon=500).model
    assert "another horizon" in said(DesignWarning, lambda: fits[0].value(other))[1]


@pytest.mark.parametrize("part", [lambda one: one, lambda one: one.average_effect()])
def test_imputations_must_differ_and_have_the_same_rows(part):
    seeds = [part(fit("y ~ x", measured(), random_state=seed)) for seed in range(3)]
    pooled, text = said(BiasWarning, lambda: sdlearn.pool(seeds))
    assert "identical" in text and "identical" in str(pooled.summary())
    halves = [part(fit("y ~ x", measured().iloc[k::2])) for k in range(2)]
    assert "same rows" in said(BiasWarning, lambda: sdlearn.pool(halves))[1]


def test_imputations_may_be_stacked_or_shuffled():
    trial = measured()
    other = trial.assign(x=trial.x.where(trial.index > 20, 0))
    for second in (other.set_axis(trial.index + 600), other.sample(frac=1, random_state=0)):
        assert sdlearn.pool([fit("y ~ x", trial), fit("y ~ x", second)]).n_imputations == 2


def test_no_subgroups_by_the_outcome():
    trial = followed()
    plain, timed = fit("y ~ x", trial), fit("t ~ x", trial, status="died", horizon=365)
    cases = [
        (plain, trial.y),
        (plain, abs(trial.y) > 1),
        (timed, trial.died),
        (timed, trial.t > 99),
    ]
    for results, by in cases:
        with pytest.raises(InputError, match="is the outcome"):
            results.subgroup_effects(by)


def test_no_subgroups_by_the_fits_own_predictions():
    trial = measured().assign(z=np.random.default_rng(0).normal(size=600))
    results = fit("y ~ x + z", trial.assign(y=trial.y + trial.arm * trial.z))
    for by in (results.recommend(), results.predict()):
        with pytest.raises(InputError, match="validate"):
            results.subgroup_effects(by)
    for by in (results.predict() > 0.5, pd.qcut(results.predict(), 4)):
        assert "validate" in said(BiasWarning, lambda by=by: results.subgroup_effects(by))[1]
    assert len(fit("y ~ x", trial).subgroup_effects(trial.x > 0).summary_frame()) == 2


def raised(lab):
    return np.where(lab > 2, 1.0, 0.0)


def raised_and_counted(lab):
    lab.isna().sum()
    return raised(lab)


def logged(lab):
    return np.log1p(lab)


def test_what_a_users_function_did_with_missing_values_is_said():
    trial = measured().assign(lab=lambda d: (d.index % 40 / 10).where(d.index >= 100))
    dropped, text = said(DesignWarning, lambda: fit("y ~ raised(lab)", trial))
    assert dropped.nobs == 500 and "'lab' is missing in 100 row(s). They were dropped" in text
    kept, text = said(DesignWarning, lambda: fit("y ~ raised_and_counted(lab)", trial))
    assert kept.nobs == 600 and "100 of them were kept" in text
    assert "were kept" in " ".join(str(kept.summary()).split())
    assert (
        "1 of them were kept" in said(DesignWarning, lambda: kept.predict({"lab": [np.nan, 3]}))[1]
    )
    assert fit("y ~ logged(lab)", trial).nobs == 500  # missing in, missing out: nothing to guess
