"""Trees against every tree, budgets against sorting, and what is said of the patients."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.by_hand import indicators
from tests.trials import known_model, make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


def coarse(seed, arms, levels=4):
    """Few distinct values, so that every tree can be tried, and effects of both signs."""
    trial, rng = make_trial(240, arms, seed), np.random.default_rng([2, seed])
    trial = trial.assign(x1=(4 * trial.x1).round(), x2=(3 * trial.x2).round(), m=0.0, v=1.0)
    trial = trial.assign(kind=rng.choice(list("pqrstuvwx"[:levels]), 240), w=rng.uniform(1, 3, 240))
    columns = np.column_stack([trial.x1 / 3, trial.x2 / 2, indicators(trial.kind)])
    effects = columns @ rng.normal(size=(columns.shape[1], len(arms)))
    effects -= effects.mean(axis=0) + (effects - effects.mean(axis=0)).mean(axis=1, keepdims=True)
    return trial.assign(y=np.sum(indicators(trial.arm) * effects, axis=1) + rng.normal(size=240))


def questions(trial):
    kinds = np.unique(trial.kind)
    found = [trial[name] <= cut for name in ("x1", "x2") for cut in np.unique(trial[name])[:-1]]
    subsets = (one for size in range(1, len(kinds)) for one in combinations(kinds[1:], size))
    return np.array(found + [trial.kind.isin(one) for one in subsets])


def best_tree(gains, rows, asked, depth, least):
    best = gains[rows].sum(axis=0).max()
    for yes in asked if depth else ():
        if min(np.sum(rows & yes), np.sum(rows & ~yes)) >= least:
            sides = (best_tree(gains, rows & one, asked, depth - 1, least) for one in (yes, ~yes))
            best = max(best, sum(sides))
    return best


def gains_of(results, threshold=0.0, sign=1):
    return np.column_stack([np.zeros(240), sign * np.asarray(results.predict()) - threshold])


def chosen_by(policy, arms):
    return 1.0 * (np.asarray(policy.recommend())[:, None] == np.array(list(arms)))


@pytest.mark.parametrize("arms", ["ab", "abc"])
@pytest.mark.parametrize("seed", range(4))
def test_no_other_tree_gains_more(seed, arms):
    trial, sign = coarse(seed, arms), (-1) ** seed
    model = known_model(trial, "y ~ x1 + x2 + kind", sample_weight="w", maximize=sign > 0)
    results = model.fit()
    gains = gains_of(results, 0.1, sign) * trial.w.to_numpy()[:, None]
    for depth, least in [(1, 1), (1, 100), (2, 1), (2, 45)]:
        chosen = chosen_by(results.policy(threshold=0.1, depth=depth, min_leaf=least), arms)
        best = best_tree(gains, np.ones(240, bool), questions(trial), depth, least)
        assert np.sum(chosen * gains) == pytest.approx(best)


def test_many_levels_are_cut_in_the_order_of_their_gains():
    results = known_model(coarse(0, "ab", levels=9), "y ~ kind").fit()
    assert results.recommend().nunique() == 2
    assert results.policy(depth=1).recommend().equals(results.recommend())


@pytest.mark.parametrize("arms", ["ab", "abc"])
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_keeps_to_a_weighted_budget(seed, arms):
    trial = coarse(seed, arms)
    results = known_model(trial, "y ~ x1 + x2 + kind", sample_weight="w").fit()
    w = (trial.w / trial.w.sum()).to_numpy()
    gains, asked = gains_of(results) * w[:, None], questions(trial)
    sides = np.vstack([asked, ~asked])
    pairs = (sides[:, None] & sides).reshape(-1, 240)
    for budget in (0.15, 0.35):
        for depth, groups in [(1, sides), (2, pairs)]:
            chosen = chosen_by(results.policy(budget=budget, depth=depth, min_leaf=1), arms)
            assert w @ (1 - chosen[:, 0]) <= budget
            # Treating one leaf is among the trees. Only at depth 1 is the search exact.
            one_leaf = (groups[groups @ w <= budget] @ gains).max()
            assert np.sum(chosen * gains) >= one_leaf * (1 - 1e-9 if depth == 1 else 0.9)


@pytest.mark.parametrize("budget", [0, 0.25, 0.6, 0.9, 1])
def test_a_budget_goes_to_the_largest_gains_net_of_each_arms_threshold(budget):
    trial = make_trial(arms="abc").assign(w=np.random.default_rng(0).uniform(1, 3, 240))
    results = known_model(trial, sample_weight="w").fit()
    gains = results.predict() - [0.1, 0.7]
    order = gains.max(axis=1).sort_values(ascending=False).index
    affordable = (trial.w[order].cumsum() <= budget * trial.w.sum() + 1e-9).sort_index()
    expected = gains.idxmax(axis=1).where(affordable & (gains.max(axis=1) > 0), "a")
    policy = results.policy(threshold={"b": 0.1, "c": 0.7}, budget=budget)
    assert list(policy.recommend()) == list(expected)


def test_a_budgets_cut_off_lies_midway_between_the_last_patient_in_and_the_first_out():
    trial = make_trial(100)
    results = known_model(trial, "y ~ x1").fit()
    first_out, last_in = np.sort(trial.x1)[[69, 70]]
    new = pd.DataFrame({"x1": first_out + (last_in - first_out) * np.array([0.49, 0.51])})
    assert list(results.policy(budget=0.3).recommend(new)) == ["a", "b"]


@pytest.mark.parametrize("maximize", [True, False])
def test_a_rules_score_profile_and_unclear_share(maximize):
    trial, sign = make_trial(), 1 if maximize else -1
    trial["age"] = 50 + 10 * trial.x1
    results = known_model(trial, "y ~ standardize(age) + x2 + sex", maximize=maximize).fit()
    summary = results.policy(threshold=0.2).rule_summary()
    band = results.get_prediction().summary_frame()
    margin = band["mean"] - sign * 0.2
    values = pd.DataFrame({"Constant": 1.0, "sex[T.m]": 1.0 * (trial.sex == "m")}).join(trial)
    scores = summary.scores.b
    assert_allclose(values[scores.index] @ scores, margin)
    half = band.mean_ci_upper - band["mean"]
    assert summary.unclear_share == pytest.approx(np.mean(abs(margin) <= half))
    table, groups = summary.summary_frame(), trial.groupby(np.where(sign * margin > 0, "b", "a"))
    expected = groups.age.agg(["size", "mean", "std"])
    assert_allclose(table[table.variable == "age"][["n", "mean", "sd"]], expected)
    assert_allclose(
        table[table.level == "m"]["mean"], groups.sex.agg(lambda one: np.mean(one == "m"))
    )


def test_the_unclear_share_compares_the_best_arm_with_the_next():
    results = known_model(make_trial(arms="abc")).fit()
    effects = results.predict().assign(a=0.0)
    last = effects.idxmin(axis=1)
    unclear = 0
    for first, second, left_out in ["bac", "cab", "cba"]:
        band = results.contrast(first, second).get_prediction().summary_frame()
        unclear += np.sum((last == left_out) & (band.mean_ci_lower * band.mean_ci_upper <= 0))
    assert results.rule_summary().unclear_share == pytest.approx(unclear / 240)


@pytest.mark.parametrize("options", [{}, {"groups": "site", "sample_weight": "w"}])
def test_risk_groups_are_the_quantiles_of_a_prognosis_without_noise(options):
    trial = make_trial().assign(w=np.random.default_rng(0).uniform(1, 3, 240))
    trial["y"] = 10 + 5 * trial.x1 + 1e-3 * np.random.default_rng(1).normal(size=240)
    results = quick_model(trial, "y ~ x1", main_effect="~ x1", variance=None, **options).fit()
    table = results.risk_groups(4).summary_frame()
    assert list(table.n) == [60] * 4
    quartiles = trial.groupby(pd.qcut(trial.x1, 4, labels=False))
    w = "w" if options else "one"
    expected = [np.average(one.y, weights=one.assign(one=1)[w]) for _, one in quartiles]
    # Ranks within folds place a few patients across a boundary.
    assert_allclose((table.mean_arm + table.mean_versus) / 2, expected, atol=0.25)
