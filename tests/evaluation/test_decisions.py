import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
from sdlearn.data.samples.conditions import Axis, round_number
from sdlearn.evaluation import tree_search
from sdlearn.evaluation.budget import Budgeted
from sdlearn.evaluation.tree_search import TreeSearch
from sdlearn.exceptions import BiasWarning, InputError
from tests.trials import design, known_model, make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore:The effect changes with")
TRIAL, NEW = make_trial(1200), make_trial(3000, seed=1)  # the effect is 0.5 + x1


def fit(formula="y ~ x1 + x2", data=TRIAL, **options):
    return quick_model(data, formula, repeats=1, **options).fit()


def brute_force(splits, rewards, rows, depth, min_leaf):
    best = rewards[rows].sum(axis=0).max() if rows.sum() >= min_leaf else -np.inf
    for split in splits if depth else ():
        sides = (rows & split, rows & ~split)
        best = max(
            best, sum(brute_force(splits, rewards, one, depth - 1, min_leaf) for one in sides)
        )
    return best


def small_problem(seed, n=30):
    """Odd seeds have three arms, and those from 4 on have missing values."""
    rng = np.random.default_rng(seed)
    columns = {
        "a": pd.Series(rng.normal(size=n)),
        "b": pd.Series(rng.integers(0, 5, n)),
        "c": pd.Series(rng.integers(0, 4, n)),
    }
    rewards = rng.normal(size=(n, 2 + seed % 2))
    splits = [(subset >> columns["c"].to_numpy()) % 2 == 1 for subset in range(1, 8)]
    if seed >= 4:
        columns["a"], columns["c"] = (
            columns["a"].mask(rng.random(n) < 0.2),
            columns["c"].replace(3, np.nan),
        )
    for name in "ab":
        for cut in columns[name].unique():
            below = (columns[name] <= cut).to_numpy()
            splits += [below, below | columns[name].isna().to_numpy()]
    axes = [Axis.of(name, one, is_factor=name == "c") for name, one in columns.items()]
    return columns, axes, rewards, splits


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("min_leaf", [1, 6])
def test_the_search_equals_brute_force(seed, depth, min_leaf):
    columns, axes, rewards, splits = small_problem(seed)
    tree = TreeSearch(axes, rewards, np.full(30, 1 / min_leaf)).best(rewards, depth)
    assert np.bincount(tree.leaf_of(columns, 30)).min() >= min_leaf
    assert rewards[range(30), tree.arms(columns, 30)].sum() == pytest.approx(
        brute_force(splits, rewards, np.ones(30, bool), depth, min_leaf)
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("min_leaf", [1, 6])
def test_a_grid_that_holds_every_cut_equals_brute_force(seed, min_leaf, monkeypatch):
    monkeypatch.setattr(tree_search, "_MOST_ROWS_IN_FULL", 0)
    monkeypatch.setattr(tree_search, "_BINS", 1_000)
    columns, axes, rewards, splits = small_problem(seed)
    tree = TreeSearch(axes, rewards, np.full(30, 1 / min_leaf)).best(rewards, 2, exact=False)
    assert rewards[range(30), tree.arms(columns, 30)].sum() == pytest.approx(
        brute_force(splits, rewards, np.ones(30, bool), 2, min_leaf)
    )


@pytest.mark.parametrize("seed", [0, 5])
def test_a_deep_tree_on_many_rows_keeps_to_its_budget_and_its_leaves(seed):
    n = 1_500
    columns, axes, rewards, _ = small_problem(seed, n)
    gains = rewards - rewards[:, :1]
    gains[:, 1] += columns["a"].fillna(0) ** 2 * columns["b"]
    search = TreeSearch(axes, gains, np.full(n, 1 / 40))
    tree = Budgeted(search, columns, gains, np.full(n, 1 / n), 0.3).best(4)
    assert 0.28 < np.mean(tree.arms(columns, n) > 0) <= 0.3
    assert np.bincount(tree.leaf_of(columns, n)).min() >= 40


def test_a_deep_tree_on_many_rows_finds_cuts_that_are_off_the_grid():
    columns, axes, _, _ = small_problem(0, 3_000)
    treated = ((columns["a"] > 0.37) != (columns["b"] > 1)).to_numpy()
    gains = np.column_stack([np.zeros(3_000), treated - 0.5])
    tree = TreeSearch(axes, gains, np.full(3_000, 1 / 60)).best(gains, 3)
    assert (tree.arms(columns, 3_000) == treated).all()


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_one_question_under_a_budget_equals_brute_force(seed):
    columns, axes, rewards, splits = small_problem(seed)
    gains = np.column_stack([np.zeros(30), rewards[:, 1] + 0.7])
    search = TreeSearch(axes, gains, np.full(30, 1 / 3))
    stump, deeper = (
        Budgeted(search, columns, gains, np.full(30, 1 / 30), 0.3).best(k) for k in (1, 3)
    )
    best = max(
        gains[one, 1].sum() for split in splits for one in (split, ~split) if 3 <= one.sum() <= 9
    )
    assert gains[:, 1] @ stump.arms(columns, 30) == pytest.approx(best)
    assert gains[:, 1] @ deeper.arms(columns, 30) >= best - 1e-9
    assert deeper.arms(columns, 30).sum() <= 9


@pytest.mark.parametrize(
    ("low", "high", "short"),
    [(64.2, 65.3, 65), (-0.1, 0.2, 0), (0.431, 0.47, 0.45), (64, 65, 64), (-3.2, -2.7, -3)],
)
def test_cuts_are_round(low, high, short):
    assert round_number(low, high) == short


def test_a_threshold_follows_the_direction_and_is_charged_in_the_value():
    results = fit()
    policy = results.policy(threshold=0.6)
    assert (policy.recommend(NEW) == "b").equals(results.predict(NEW) > 0.6)
    mirrored = fit("I(-y) ~ x1 + x2", maximize=False).policy(threshold={"b": 0.6})
    assert mirrored.recommend(NEW).equals(policy.recommend(NEW))
    net, plain = (
        policy.value(NEW),
        sdlearn.compare({"fit": results, "rule": policy.recommend(NEW)}, NEW),
    )
    assert net.estimate == pytest.approx(plain.estimate["rule"] - 0.6 * net.shares["b"])
    assert mirrored.value(NEW).estimate == pytest.approx(-net.estimate)
    assert sdlearn.compare({"fit": results, "policy": policy}, NEW).estimate[
        "policy"
    ] == pytest.approx(net.estimate)
    scores = policy.rule_summary().scores["b"]
    assert scores["Constant"] == pytest.approx(results.params["Intercept"] - 0.6)


def test_under_a_link_the_threshold_is_a_ratio():
    results = fit("np.exp(y / 3) ~ x1", link="log")
    assert (results.policy(threshold=1.2).recommend() == "b").equals(
        results.predict() > np.log(1.2)
    )
    assert results.policy().recommend().equals(results.recommend())


@pytest.mark.parametrize("depth", [None, 2])
def test_a_budget_is_fixed_on_the_training_rows(depth):
    policy = fit().policy(budget=0.2, depth=depth)
    assert 0.17 < (policy.recommend() == "b").mean() <= 0.2
    assert (policy.recommend(NEW) == "b").mean() == pytest.approx(0.2, abs=0.04)
    keen = NEW[NEW.x1 > 0.5]
    assert policy.recommend(keen).equals(policy.recommend(NEW)[keen.index])
    assert policy.value().shares["b"] == pytest.approx(0.2, abs=0.06) and policy.plot().axes


def test_patients_who_tie_do_not_break_a_budget():
    assert (fit("y ~ sex").policy(budget=0.3).recommend() == "a").all()


def test_a_tree_speaks_in_the_users_variables_and_saves_without_rows(tmp_path):
    trial = TRIAL.assign(
        age=(60 + 20 * TRIAL.x1).round(), y=TRIAL.y - 9 * (TRIAL.arm == "b") * (TRIAL.sex == "f")
    )
    policy = fit("y ~ center(age) + sex", trial).policy(depth=4)
    lines = policy.rule_summary().text.splitlines()
    assert (
        len(lines) == 3
        and "sex is" in lines[0] + lines[-1]
        and "age ≤ " in "".join(lines)
        and "center" not in "".join(lines)
    )
    policy.save(tmp_path / "policy.sdl", remove_data=True)
    loaded = sdlearn.load(tmp_path / "policy.sdl")
    assert loaded.recommend(trial).equals(policy.recommend()) and loaded.plot().axes
    assert str(loaded.summary()) == str(policy.summary())


def test_leaf_effects_use_other_rows():
    policy = fit("y ~ x1").policy(depth=1)
    leaves = policy.leaf_effects(NEW).summary_frame()
    assert leaves.n.sum() == len(NEW)
    assert_allclose(leaves.effect, (0.5 + NEW.x1).groupby(policy.recommend(NEW)).mean(), atol=0.2)
    assert policy.leaf_effects().summary_frame().n.sum() < len(TRIAL)


def test_policies_on_arrays_kernels_and_three_arms():
    trial = make_trial(600, "abc")
    arrays = (
        sdlearn.DLearning(
            trial.y.to_numpy(), design(trial, "x1", "x2").to_numpy(), trial.arm.to_numpy()
        )
        .fit()
        .policy(depth=2)
    )
    assert arrays.recommend(design(trial, "x1", "x2").to_numpy()).equals(arrays.recommend())
    policy = (
        quick_model(trial, repeats=1)
        .fit_kernel(n_landmarks=10)
        .policy(threshold={"c": 9}, budget=0.5, depth=2)
    )
    assert set(policy.recommend()) == {"a", "b"}


def test_verdicts_are_right_and_their_band_is_between_pointwise_and_scheffe():
    results = fit()
    found, bands = results.who_benefits(threshold=0.5), results.get_prediction().summary_frame()
    frame = found.summary_frame()
    assert (TRIAL.x1[frame.verdict == "benefit"] > 0).all() and (
        TRIAL.x1[frame.verdict == "harm"] < 0
    ).all()
    assert (
        found.shares.min() > 0.15
        and found.pvalue < 0.01
        and results.who_benefits(threshold=-2).pvalue > 0.5
    )
    assert ((frame.ci_upper - frame.effect) / bands.mean_se).between(2.4, 3.2).all()
    pd.testing.assert_frame_equal(
        results.contrast("b").who_benefits(threshold=0.5).summary_frame(), frame
    )
    assert (
        "harm if x1 ≤" in str(fit("y ~ x1").who_benefits(threshold=0.5).summary()).lower()
        and found.plot().axes
    )
    assert results.who_benefits(
        NEW.head(3).assign(x1=[1, np.nan, -1]), threshold=0.5
    ).summary_frame().verdict.fillna("").tolist() == ["benefit", "", "harm"]


def test_verdicts_say_when_the_model_is_wrong_and_refuse_other_fits():
    with pytest.warns(BiasWarning, match="does not look linear"):
        fit(data=TRIAL.assign(y=TRIAL.y + 3 * (TRIAL.arm == "b") * TRIAL.x1**2)).who_benefits()
    lasso = quick_model(TRIAL, repeats=1).fit_regularized()
    assert lasso.post_selection().who_benefits().shares.benefit > 0.4
    for results in (lasso, lasso.post_selection("split")):
        with pytest.raises(InputError, match="does not combine with"):
            results.who_benefits()


def test_a_rule_says_for_whom_the_arms_are_not_separated():
    results = fit()
    bands = results.get_prediction().summary_frame()
    assert results.rule_summary().unclear_share == pytest.approx(
        ((bands.mean_ci_lower < 0) & (bands.mean_ci_upper > 0)).mean()
    )
    assert "do not separate" in str(results.rule_summary().summary())


def test_the_doubt_under_a_budget_is_about_its_cut_off():
    results = fit()
    cut = results.predict().quantile(0.8)
    shares = [
        results.policy(**one).rule_summary().unclear_share
        for one in ({"budget": 0.2}, {"threshold": cut})
    ]
    assert shares[0] == pytest.approx(shares[1], abs=0.01)


def test_the_gain_curve_counts_patients_as_a_budget_does():
    old, new = (make_trial(2000, seed=k).eval("w = 1 + 4 * (x1 <= 0)") for k in (0, 1))
    policy = known_model(old, "y ~ x1", sample_weight="w").fit().policy(budget=0.2)
    share = np.average(policy.recommend(new) == "b", weights=new.w)
    curve = max(policy.plot(data=new).axes[0].lines, key=lambda line: len(line.get_xdata()))
    gain = policy.value(new).differences().difference["rule", "all a"]
    assert np.interp(share, *curve.get_data()) == pytest.approx(gain, abs=0.01)
