"""Each correction to the variance and the degrees of freedom of an arm's mean, by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import block_diag

from sdlearn.exceptions import PropensityWarning
from tests import by_hand
from tests.by_hand import COLUMNS, constant, indicators, t_row
from tests.trials import known_model, make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")
SHOWN = ["effect", *COLUMNS]


def study(n=150, arms="ab", seed=0):
    trial, rng = make_trial(n, arms, seed), np.random.default_rng([1, seed])
    return trial.assign(
        w=rng.uniform(0.5, 4, n),
        level=rng.choice(list("pqr"), n),
        centre=rng.choice(12, n, p=np.arange(3, 15) / 102),
        event=1.0 * (rng.random(n) < special.expit(trial.x1 + (trial.arm == "b") - 1)),
        years=rng.uniform(0.5, 2, n),
    )


def held_out_fit(trial, formula="y ~ x1", level=3.0, **options):
    options = {"main_effect": constant(level), "variance": None, "repeats": 1, **options}
    return quick_model(trial, formula, **options).fit()


def arm_means(trial, outcome, expected, chances, weights=None, clusters=None, held_out=True):
    """The means and their covariance.

    Then each arm's own variance, and half their relative covariance: one over Welch's df.
    """
    own, y = indicators(trial.arm), trial[outcome].to_numpy()
    w = np.ones(len(trial)) if weights is None else trial[weights].to_numpy()
    w = (w / w.sum())[:, None]
    sums = np.eye(len(trial)) if clusters is None else indicators(trial[clusters]).T
    scores = by_hand.scores(y, trial.arm, expected, chances)
    means, sizes = (w * scores).sum(axis=0), w * own / chances
    leverage = sums @ w if held_out else sums @ (w * sizes) / (w * sizes).sum(axis=0)
    parts = sums @ (w * (scores - means)) / np.sqrt(1 - leverage)
    errors, shares = sizes * (y[:, None] - expected), sums @ sizes**2
    if clusters is not None:
        pairs = (sums @ sizes) ** 2 - shares
        products = np.sum((sums @ errors) ** 2) - np.sum(errors**2)
        correlation = products / pairs.sum() / (np.sum(errors**2) / shares.sum())
        assert 0 < correlation < 1
        shares = shares + correlation * pairs
    shares = shares / np.sqrt(sums @ w / sums.sum(axis=1, keepdims=True))
    shares /= shares.sum(axis=0)
    shares /= np.sqrt(1 - np.sum(shares**2, axis=0))
    return means, parts.T @ parts, np.sum((sums @ errors) ** 2, axis=0), shares.T @ shares


def contrast(found, slopes, value=None):
    means, covariance, noise, inverse_df = found
    value = slopes @ means if value is None else value
    parts = slopes**2 * noise
    return t_row(
        value, slopes @ covariance @ slopes, parts.sum() ** 2 / (parts @ inverse_df @ parts)
    )


@pytest.mark.parametrize("held_out", [True, False])
@pytest.mark.parametrize(("weights", "clusters"), [("w", None), (None, "centre"), ("w", "centre")])
def test_weights_and_clusters(weights, clusters, held_out):
    trial = study(arms="abc")
    trial["y"] += 2 * np.sin(3 * trial.centre)
    options = {"sample_weight": weights, "groups": clusters}
    if held_out:
        results, expected = held_out_fit(trial, **options), 3.0
    else:
        results = known_model(trial, **options).fit()
        expected = by_hand.known_means(results, trial.m)
    chances = np.average(indicators(trial.arm), 0, None if weights is None else trial.w)
    found = arm_means(trial, "y", expected, chances, weights, clusters, held_out or not clusters)
    effect = results.average_effect(versus="b")
    rows = [contrast(found, np.array(slopes)) for slopes in ([1, -1, 0], [0, -1, 1])]
    assert_allclose(effect.summary_frame()[SHOWN], rows)
    means = np.array([contrast(found, unit) for unit in np.eye(3)])[:, [0, 1, 4, 5]]
    table = effect.arm_means()
    assert_allclose(table[["mean", "std_err", "ci_lower", "ci_upper"]], means)
    w = 1 if weights is None else trial.w.to_numpy()[:, None]
    sizes = indicators(trial.arm) * w
    assert_allclose(table.observed, trial.y @ sizes / sizes.sum(axis=0))


@pytest.mark.parametrize("weights", [None, "w"])
def test_subgroups_and_hotellings_test_of_interaction(weights):
    trial = study(240, "abc")
    results = held_out_fit(trial, sample_weight=weights)
    chances = results.fitted_propensity.to_numpy()[0]
    levels = [arm_means(rows, "y", 3.0, chances, weights) for _, rows in trial.groupby("level")]
    pairs = np.array([[-1, 1, 0], [-1, 0, 1]])
    table = results.subgroup_effects([trial.sex, trial.level]).summary_frame()
    table = table[table.variable == "level"]
    assert_allclose(table[SHOWN], [contrast(one, pair) for one in levels for pair in pairs])

    means, covariances, noise, inverse_df = zip(*levels, strict=True)
    tested = np.kron(pairs, pairs)
    gaps, noise = tested @ np.concatenate(means), np.concatenate(noise)
    wald = gaps @ np.linalg.solve(tested @ block_diag(*covariances) @ tested.T, gaps)
    shares = noise * np.diag(tested.T @ np.linalg.solve(tested * noise @ tested.T, tested))
    wishart = 4 * 5 / (2 * shares @ block_diag(*inverse_df) @ shares)
    pvalue = stats.f.sf(wald / 4 * (wishart - 3) / wishart, 4, wishart - 3)
    assert_allclose(table.pvalue_interaction, pvalue)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_a_subgroups_risk_has_one_more_event_and_one_more_non_event(scale):
    trial = study()
    results = held_out_fit(trial, "event ~ x1", 0.4, propensity=0.5)
    rows = trial[trial.sex == "f"]
    means, covariance, noise, inverse_df = arm_means(rows, "event", 0.4, 0.5)
    events, n = rows.groupby("arm").event.agg(["sum", "size"]).to_numpy().T
    seen, smoothed = events / n, (events + 1) / (n + 2)
    added = (smoothed * (1 - smoothed) - seen * (1 - seen)) / n
    values, slopes = {
        "difference": (means, np.ones(2)),
        "ratio": (np.log(means), 1 / means),
        "odds_ratio": (special.logit(means), 1 / means / (1 - means)),
    }[scale]
    found = means, covariance + np.diag(added), noise + added, inverse_df
    row = contrast(found, slopes * [-1, 1], values[1] - values[0])
    if scale != "difference":
        row[[0, 4, 5]] = np.exp(row[[0, 4, 5]])
    assert_allclose(results.subgroup_effects(trial.sex, scale).summary_frame()[SHOWN][:1], [row])


@pytest.mark.parametrize("spreads", [(0.9, 0.8), (0.8, 0.9), (1.2, 0.3), (0.3, 1.2)])
def test_a_ratio_of_costs_allows_for_their_tails(spreads):
    """Near spreads move all the way to the common one, and far ones are stopped."""
    trial = study(300).assign(arm=list("aabab") * 60)
    ranks = trial.groupby("arm").x3.transform(lambda one: (one.rank() - 0.5) / len(one))
    trial["cost"] = np.exp(stats.norm.ppf(ranks) * (indicators(trial.arm) @ spreads))
    results, chances = held_out_fit(trial, "cost ~ x1", 1.5), indicators(trial.arm).mean(axis=0)
    scores = by_hand.scores(trial.cost, trial.arm, 1.5, chances)
    means, own = scores.mean(axis=0), indicators(trial.arm)
    errors, n = own * (trial.cost.to_numpy()[:, None] - 1.5) / chances / 300, own.sum(axis=0)
    variances = np.sum(errors**2, axis=0)
    kurtosis = n * np.sum(errors**4, axis=0) / variances**2
    common = np.average(variances * n / means**2, weights=n) / n * means**2
    doubt = 1 + 2 * np.sqrt((np.average(kurtosis, weights=n) - 3) / n)
    moved = np.clip(common, variances / doubt, variances * doubt)
    variance = np.var(scores @ ([-1, 1] / means)) / 300
    variance += max(np.sum((moved - variances) / means**2), 0)
    relative = variances / means**2
    df = relative.sum() ** 2 / np.sum(relative**2 * np.maximum(kurtosis - 3, 0) / (2 * n))
    row = t_row(np.log(means[1] / means[0]), variance, df)
    row[[0, 4, 5]] = np.exp(row[[0, 4, 5]])
    assert_allclose(results.average_effect("ratio").summary_frame()[SHOWN], [row])


@pytest.mark.parametrize("weights", [None, "w"])
def test_strata_calibrate_the_outcome_model_in_each_arm(weights):
    trial = study()
    results = known_model(trial, strata="level", sample_weight=weights).fit()
    w = np.ones(150) if weights is None else trial.w.to_numpy()
    own, strata = indicators(trial.arm), indicators(trial.level)
    totals = strata.T * w @ own
    chances = strata @ (totals / totals.sum(axis=1, keepdims=True))
    first, expected = by_hand.known_means(results, trial.m), np.empty((150, 2))
    for k, rows in enumerate(own.T == 1):
        design = np.column_stack([first[:, k], strata])
        fitted = sm.WLS(trial.y[rows], design[rows], (w / chances[:, k])[rows]).fit()
        expected[:, k] = fitted.predict(design)
    share, pair = w / w.sum(), np.array([-1, 1])
    errors = (by_hand.scores(trial.y, trial.arm, expected, chances) - expected) @ pair
    effect = share @ (expected @ pair + errors)
    leverage = w / np.sum(strata @ totals * own, axis=1)
    spread = (expected @ pair - effect) / np.sqrt(1 - share * (weights is not None))
    variance = np.sum((share * (spread + errors / np.sqrt(1 - leverage))) ** 2)
    table = results.average_effect().summary_frame()
    assert_allclose(table[["effect", "std_err"]], [[effect, variance**0.5]], rtol=1e-6)


def test_each_arm_is_compared_among_its_own_patients():
    trial = study(240, "abc")
    chances = special.softmax(np.outer(trial.x1, [0, 0.5, -0.5]), axis=1)
    results = held_out_fit(trial, propensity=pd.DataFrame(chances, columns=list("abc")))
    own, errors = indicators(trial.arm), trial.y.to_numpy() - 3

    def among(arm, rows):
        gaps = (errors * (own[:, arm] - own[:, 1] * chances[:, arm] / chances[:, 1]))[rows]
        treated = own[rows, arm]
        effect = gaps.sum() / treated.sum()
        return effect, (gaps - effect * treated) / treated.sum(), treated / treated.sum()

    effect = results.average_effect(target="treated", versus="b")
    found = [among(arm, slice(None)) for arm in (0, 2)]
    assert_allclose(effect.summary_frame()[SHOWN], [t_row(v, one @ one) for v, one, _ in found])
    means = trial.groupby("arm").y.mean()
    assert_allclose(effect.arm_means()["mean"], [means.a, np.nan, means.c])
    table = results.subgroup_effects(trial.sex, target="treated", versus="b").summary_frame()
    found = [among(arm, trial.sex == sex) for sex in "fm" for arm in (0, 2)]
    rows = [[value, np.sqrt(np.sum(one**2 / (1 - h)))] for value, one, h in found]
    assert_allclose(table[["effect", "std_err"]], rows)
    assert_allclose(table.n_arm, pd.crosstab(trial.sex, trial.arm)[["a", "c"]].stack())


def test_patients_without_a_counterpart_add_their_share_of_one_patients_variance():
    trial = study(300)
    trial.loc[trial.level == "r", "arm"] = "a"
    with pytest.warns(PropensityWarning):
        results = held_out_fit(trial, "y ~ x1", controls="~ level", propensity="~ x1")
    chances = np.maximum(results.fitted_propensity.to_numpy(), 0.01)
    gaps = by_hand.scores(trial.y, trial.arm, 3.0, chances) @ [-1, 1]
    added = np.mean(trial.level == "r") ** 2 * np.mean((trial.y[trial.arm == "b"] - 3) ** 2)
    table = results.average_effect().summary_frame()
    assert_allclose(table[SHOWN], [t_row(gaps.mean(), gaps.var() / 300 + added)])


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_no_covariate_a_rate_is_events_over_time_with_the_variance_of_a_ratio(weights):
    trial = study().assign(zero=0.0)
    trial["count"] = np.random.default_rng(0).poisson(trial.years * (1 + (trial.arm == "b")))
    options = {"link": "log", "exposure": "years", "sample_weight": weights, "variance": None}
    results = quick_model(trial, "count ~ 1", main_effect="zero", **options).fit()
    w = indicators(trial.arm) * (1 if weights is None else trial.w.to_numpy()[:, None])
    time = w * trial.years.to_numpy()[:, None]
    rates = trial["count"].to_numpy() @ w / time.sum(axis=0)
    parts = (w * trial["count"].to_numpy()[:, None] - rates * time) / time.sum(axis=0)
    if weights is not None:
        leverage = w * time / np.sum(w * time, axis=0)
        parts /= np.sqrt(1 - leverage)
    table = results.average_effect().arm_means()
    assert_allclose(table[["mean", "observed"]].T, [rates, rates])
    assert_allclose(table.std_err, np.linalg.norm(parts, axis=0))


def standardised(trial, outcome, design_of, family, w, exposure=None, clusters=None):
    """The means of a GLM's predictions, with Ye and others' variance and HC2's correction."""
    time = np.ones(len(trial)) if exposure is None else trial[exposure].to_numpy()
    design, offset = design_of(indicators(trial.arm)), np.log(time)
    fitted = sm.GLM(trial[outcome], design, family, offset, var_weights=w).fit(tol=1e-13)
    under = [design_of(np.tile(unit, (len(trial), 1))) for unit in np.eye(2)]
    expected = np.column_stack([fitted.predict(one, offset=offset) for one in under])
    gradients = np.column_stack(
        [w * family.variance(mean) @ one for mean, one in zip(expected.T, under, strict=True)]
    )
    root = np.sqrt(w * family.variance(fitted.mu))[:, None] * design
    bread = np.linalg.inv(root.T @ root)
    hat, sums = root @ bread @ root.T, np.eye(len(trial))
    leverage = hat.diagonal()
    if clusters is not None:
        sums = indicators(trial[clusters]).T
        pulls = sums * (root @ bread @ gradients @ [-1, 1])
        leverage = np.diag(pulls @ hat @ pulls.T) / np.sum(pulls**2, axis=1) @ sums
    total = w @ time
    means = w @ expected / total
    errors = w * (trial[outcome].to_numpy() - fitted.mu) / np.sqrt(1 - leverage)
    spread = sums @ (w[:, None] * (expected - np.outer(time, means)))
    if clusters is not None or np.ptp(w):
        spread /= np.sqrt(1 - sums @ (w * time) / total)[:, None]
    parts = (spread + sums @ (errors[:, None] * design @ bread @ gradients)) / total
    return [means @ [-1, 1], np.linalg.norm(parts @ [-1, 1])]


@pytest.mark.parametrize("method", ["ancova", "lin"])
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("event", {}),
        ("y", {"sample_weight": "w"}),
        ("y", {"groups": "centre"}),
        ("count", {"link": "log", "exposure": "years"}),
        ("count", {"link": "log", "exposure": "years", "sample_weight": "w", "groups": "centre"}),
    ],
)
def test_a_regressions_means_have_the_sandwich_of_ye_and_others(method, outcome, options):
    trial = study().assign(zero=0.0)
    trial["count"] = np.random.default_rng(0).poisson(trial.years * np.exp(trial.x1))
    x = trial[["x1", "x2"]].to_numpy()

    def design_of(own):
        return np.hstack([own, x] if method == "ancova" else [own, own[:, :1] * x, own[:, 1:] * x])

    family = {"y": sm.families.Gaussian, "event": sm.families.Binomial}.get(outcome)
    w = trial.w.to_numpy() if "sample_weight" in options else np.ones(150)
    expected = standardised(
        trial,
        outcome,
        design_of,
        (family or sm.families.Poisson)(),
        w,
        options.get("exposure"),
        options.get("groups"),
    )
    model = quick_model(trial, f"{outcome} ~ x1 + x2", main_effect="zero", variance=None, **options)
    table = model.fit().average_effect(method=method).summary_frame()
    assert_allclose(table[["effect", "std_err"]], [expected], rtol=1e-6)


@pytest.mark.parametrize("swaps", [0, 1])
def test_under_blocks_the_variance_keeps_the_share_of_imbalance_that_is_left(swaps):
    trial = study(120).assign(level=np.repeat(list("pqr"), 40), arm=list("ab") * 60)
    trial.loc[: swaps - 1, "arm"] = "b"
    trial["y"] += 2.0 * (trial.level == "q") * (1 + (trial.arm == "b"))
    cells = trial.groupby(["level", "arm"]).y
    n, means = cells.size().unstack().to_numpy(), cells.mean().unstack().to_numpy()
    weights = n.sum(axis=1) / 120
    effect = weights @ means @ [-1, 1]
    table = known_model(trial, strata="level").fit().average_effect(method="unadjusted")
    within = weights**2 @ (cells.var().unstack().to_numpy() / n).sum(axis=1)
    between = weights @ (means @ [-1, 1] - effect) ** 2 / 120
    found = table.summary_frame().iloc[0]
    assert found.effect == pytest.approx(effect)
    # The package's correction for the cells' own means differs from this one by a part in n.
    assert found.std_err == pytest.approx(np.sqrt(within + between), rel=0.01)
    plain = known_model(trial).fit().average_effect(method="unadjusted").summary_frame()
    assert plain.std_err[0] > 1.2 * found.std_err


def test_too_few_patients_or_events_give_no_interval():
    trial = study(200)
    rank = trial.groupby("arm").cumcount()
    group = np.select([rank < 4, rank < 9, rank < 19, rank < 29], list("pqrs"), "t")
    trial.loc[group == "q", "event"] = rank[group == "q"] % 2
    trial.loc[(group == "r") & (trial.arm == "a"), "event"] = 0
    trial.loc[(group == "s") & (trial.arm == "b"), "event"] = 1
    results = held_out_fit(trial, "event ~ x1", 0.4)
    for scale, lacking in {"difference": "p", "ratio": "pr", "odds_ratio": "prs"}.items():
        table = results.subgroup_effects(pd.Series(group, name="group"), scale).summary_frame()
        assert "".join(table.level[table.std_err.isna()]) == lacking
        assert not (table.ci_lower < -1).any()
