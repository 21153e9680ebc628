"""Balance, sensitivity, tests against a margin, tipping points and pooled effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression

import sdlearn
from tests import by_hand
from tests.by_hand import COLUMNS, constant, indicators, t_row
from tests.trials import known_model, make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


def confounded(arms="ab", n=240):
    rng, trial = np.random.default_rng(1), make_trial(n)
    chances = special.softmax(np.outer(trial.x1, [0, 1, -0.7][: len(arms)]), axis=1)
    code = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    trial = trial.assign(arm=np.array(list(arms))[code], w=rng.uniform(0.5, 3, n))
    trial["y"] = trial.m + code + rng.normal(size=n)
    trial["event"] = 1.0 * (rng.random(n) < 0.25 + 0.3 * (code > 0))
    return trial, pd.DataFrame(chances, columns=list(arms))


def held_out_fit(trial, formula="y ~ x1 + x2", level=3.0, **options):
    options = {"main_effect": constant(level), "variance": None, "repeats": 1, **options}
    return quick_model(trial, formula, **options).fit()


def tilt(target, chances, arm):
    overlap = 1 / (1 / chances).sum(axis=1)
    return {"all": np.ones(len(chances)), "treated": chances[:, arm], "overlap": overlap}[target]


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_standardised_differences_and_effective_sizes(target):
    trial, chances = confounded("abc")
    results = held_out_fit(trial, "y ~ x1 + sex", propensity=chances, sample_weight="w")
    found, chances, own = results.balance(target), chances.to_numpy(), indicators(trial.arm)
    table, before, n = found.summary_frame(), own * trial.w.to_numpy()[:, None], own.sum(axis=0)
    sizes = []
    for k, arm in [(1, "b"), (2, "c")]:
        after = before * tilt(target, chances, k)[:, None] / chances
        sizes.append(after.sum(axis=0) ** 2 / np.sum(after**2, axis=0))
        for rows, x, factor in [
            (table.variable == "x1", trial.x1.to_numpy(), n / (n - 1)),
            (table.level == "m", 1.0 * (trial.sex == "m").to_numpy(), 1),
        ]:
            means, moved = (x @ one / one.sum(axis=0) for one in (before, after))
            variances = (x**2 @ before / before.sum(axis=0) - means**2) * factor
            gaps = [(one[k] - one[0]) / np.sqrt(variances[[0, k]].mean()) for one in (means, moved)]
            assert_allclose(
                table[rows & (table.arm == arm)].iloc[0, 4:].astype(float),
                [means[k], means[0], *gaps],
            )
    expected = [min(sizes[0][0], sizes[1][0]), sizes[0][1], sizes[1][2]]
    assert_allclose(found.effective_sample_size, expected)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("options", [{}, {"sample_weight": "w", "groups": "site"}])
def test_sensitivity_bounds_and_robustness_values(scale, options):
    trial, chances = confounded()
    results = held_out_fit(trial, "event ~ x1", 0.4, propensity=chances, **options)
    chances, w = chances.to_numpy(), trial.w.to_numpy() if options else np.ones(240)
    w, sums = w / w.sum(), indicators(trial.site).T if options else np.eye(240)
    scores = by_hand.scores(trial.event, trial.arm, 0.4, chances)
    means, back = w @ scores, np.exp if scale == "ratio" else float
    slopes = np.array([-1, 1]) / (means if scale == "ratio" else 1)
    effect = np.log(means[1] / means[0]) if scale == "ratio" else slopes @ means
    sizes = 2 * (slopes**2 / chances).sum(axis=1) - (indicators(trial.arm) / chances @ slopes) ** 2
    squares = (trial.event.to_numpy() - 0.4) ** 2
    unit = np.sqrt((w @ squares) * (w @ sizes))
    of_unit = sums @ (w * unit / 2 * (squares / (w @ squares) + sizes / (w @ sizes) - 2))
    of_effect = sums @ (w * ((scores - means) @ slopes))
    plain = results.average_effect(scale).summary_frame(0.1).iloc[0]
    edge = (
        (np.log(plain.ci_upper) if scale == "ratio" else plain.ci_upper) - effect
    ) / plain.std_err

    def end(size):
        variance = plain.std_err**2 + 2 * size * of_unit @ of_effect + size**2 * of_unit @ of_unit
        return effect + size * unit + np.sign(size) * edge * np.sqrt(variance)

    found = results.sensitivity(scale, cf_y=0.1, cf_d=0.2).summary_frame(0.1).iloc[0]
    size = np.sqrt(0.1 * 0.2 / 0.8)
    expected = [effect - size * unit, effect + size * unit, end(-size), end(size)]
    shown = found[["bound_lower", "bound_upper", "ci_lower", "ci_upper"]].astype(float)
    assert_allclose(shown, [back(one) for one in expected])
    shares = found[["robustness_value", "robustness_value_ci"]].to_numpy(float)
    erasing, reaching = shares / np.sqrt(1 - shares)
    assert_allclose([effect - erasing * unit, end(-reaching)], 0, atol=1e-9)
    ratios = results.average_effect("ratio").summary_frame(0.1)[["effect", "ci_lower"]].iloc[0]
    e_values = ratios + np.sqrt(ratios * (ratios - 1))
    assert_allclose(found[["e_value", "e_value_ci"]].astype(float), e_values)


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_yardsticks_compare_regressions_with_and_without_the_variable(target):
    trial, chances = confounded()
    # A large product, which forward selection must add to the outcome's model.
    trial["y"] += 8 * trial.x1 * trial.x2
    results = held_out_fit(trial, propensity=chances)
    found = results.sensitivity(target=target).yardsticks.set_index("variable")

    def variance_of_weights(names):
        x = stats.zscore(trial[names].to_numpy())
        fitted = LogisticRegression(tol=1e-10).fit(x, trial.arm).predict_proba(x)
        h = tilt(target, fitted, 1)
        return np.mean(h**2 * (1 / fitted).sum(axis=1)) / h.mean() ** 2

    full = smf.ols("y ~ arm + x1 * x2", trial).fit()
    for name, other in [("x1", "x2"), ("x2", "x1")]:
        without = smf.ols(f"y ~ arm + {other}", trial).fit()
        assert found.cf_y[name] == pytest.approx(1 - full.scale / without.scale)
        cf_d = 1 - variance_of_weights([other]) / variance_of_weights(["x1", "x2"])
        assert found.cf_d[name] == pytest.approx(max(cf_d, 0), abs=5e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_yardsticks_find_one_product_among_many(sign):
    trial = make_trial(300, noise_columns=12)
    trial["y"] += sign * 3 * trial.z10 * trial.z11
    controls = "~ " + " + ".join(f"z{j}" for j in range(12))
    found = held_out_fit(trial, controls=controls).sensitivity().yardsticks.set_index("variable")
    assert found.cf_y[["z10", "z11"]].min() > 0.8
    assert found.cf_y["z0"] < 0.05


def score_statistic(risks, sizes, effect, scale):
    """Miettinen and Nurminen's, with the restricted likelihood maximised numerically."""

    def both(p):
        if scale == "odds_ratio":
            return np.array([p, special.expit(special.logit(p) + np.log(effect))])
        return np.array([p, p + effect if scale == "difference" else p * effect])

    def loss(p):
        inside = np.clip(both(p), 1e-12, 1 - 1e-12)
        return -sizes @ (risks * np.log(inside) + (1 - risks) * np.log1p(-inside))

    best = both(optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-12}).x)
    squares = np.sum(sizes * (risks - best) ** 2 / (best * (1 - best)))
    return np.sign(np.diff(risks - best)[0]) * np.sqrt(squares * (1 - 1 / sizes.sum()))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("scale", "margin", "boundary"),
    [("difference", 0.1, -0.1), ("ratio", 0.8, 0.8), ("odds_ratio", 0.8, 0.8)],
)
def test_score_tests_of_two_proportions(scale, margin, boundary, weights):
    trial = confounded(n=90)[0].assign(zero=0.0, arm=list("aab") * 30)
    model = quick_model(
        trial, "event ~ 1", main_effect="zero", variance=None, sample_weight=weights
    )
    effect = model.fit().average_effect(scale, method="unadjusted", margin=margin)
    row, risks = effect.summary_frame(0.1).iloc[0], effect.arm_means().observed.to_numpy()
    sizes, df = np.array([60.0, 30.0]), np.inf
    if weights is not None:
        spread = risks * (1 - risks)
        slopes = {"difference": 1, "ratio": 1 / risks, "odds_ratio": 1 / spread}[scale]
        sizes *= np.sum(slopes**2 * spread / (sizes - 1)) / row.std_err**2
        df = optimize.brentq(lambda df: 2 * stats.t.sf(abs(row.statistic), df) - row.pvalue, 2, 1e3)
    points = [1.0 * (scale != "difference"), row.ci_lower, row.ci_upper, boundary]
    *found, against_margin = (score_statistic(risks, sizes, one, scale) for one in points)
    edge = stats.t.isf(0.05, df)
    assert_allclose(found, [row.statistic, edge, -edge], rtol=1e-5)
    assert row.pvalue_noninferiority == pytest.approx(stats.t.sf(against_margin, df), rel=1e-4)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("adjust", [None, "holm", "dunnett"])
def test_noninferiority_of_two_arms(maximize, adjust):
    trial, sign = make_trial(150, "abc"), 1 if maximize else -1
    results = held_out_fit(trial.assign(y=sign * trial.y), level=sign * 3.0, maximize=maximize)
    gaps = by_hand.scores(trial.y, trial.arm, 3.0, results.fitted_propensity.to_numpy())
    gaps = gaps[:, 1:] - gaps[:, :1]
    z = (gaps.mean(axis=0) + 0.2) / gaps.std(axis=0) * np.sqrt(150)
    assert 0 < z[0] < z[1]
    rho = np.corrcoef(gaps.T)[0, 1]

    def outside(edge):
        """The chance that either of two correlated normals passes ±edge, by Owen's T."""
        slope = np.sqrt((1 - rho) / (1 + rho))
        return 4 * (special.owens_t(edge, slope) + special.owens_t(edge, 1 / slope))

    each = stats.norm.sf(z)
    expected = {
        None: each,
        "holm": np.array([max(each[0], 2 * each[1]), 2 * each[1]]),
        "dunnett": outside(z) / 2,
    }[adjust]
    table = results.average_effect(margin=0.2, adjust=adjust).summary_frame(0.1)
    assert_allclose(table.pvalue_noninferiority, expected, atol=1e-4 * (adjust == "dunnett"))
    assert list(table.noninferior) == list(expected < 0.05)
    assert_allclose(table.margin, -sign * 0.2)
    if adjust == "dunnett":
        assert_allclose(outside((table.ci_upper - table.effect) / table.std_err), 0.1, atol=5e-4)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_tipping_point_shifts_the_missing_outcomes(weights):
    trial = make_trial(150, "abc").assign(w=np.random.default_rng(0).uniform(0.5, 3, 150))
    absent = 1.0 * (np.arange(150) % 5 == 0)
    trial.loc[absent == 1, "y"] = np.nan
    results = held_out_fit(trial, "y ~ x1", dropout="~ x1", sample_weight=weights, cv=2)
    w = np.ones(150) if weights is None else trial.w.to_numpy()
    w, own = w / w.sum(), indicators(trial.arm)
    response, shares = results.wls.model.endog / 1.5 + 3, w * absent @ own / (w @ own)
    plain = by_hand.scores(response, trial.arm, 3.0, w @ own)
    lacking = by_hand.scores(absent, trial.arm, shares, w @ own)
    table = results.tipping_point([-1, 0, 2], versus="b").summary_frame()
    assert len(table) == 18
    for row in table.itertuples():
        moved, k = (
            plain + lacking * [row.shift_arm, row.shift_versus, row.shift_arm],
            row.arm == "c",
        )
        gaps = moved[:, 2 * k] - moved[:, 1]
        variance = np.sum((w * (gaps - w @ gaps)) ** 2 / (1 - w * (weights is not None)))
        assert_allclose([row.effect, row.std_err], [w @ gaps, np.sqrt(variance)])


@pytest.mark.parametrize("m", [2, 4])
def test_pooled_effects_follow_rubins_rules(m):
    trial, rng = make_trial(180), np.random.default_rng(0)
    level = pd.Series(np.tile(list("pqr"), 60), name="level")
    versions = [trial.assign(y=trial.y + rng.normal(size=180) / 2) for _ in range(m)]
    fits = [known_model(one).fit() for one in versions]
    pooled = sdlearn.pool(fits)
    each = pd.concat([one.average_effect().summary_frame() for one in fits])
    row = t_row(*by_hand.barnard_rubin(each.effect, each.std_err**2, 178))
    assert_allclose(pooled.average_effect().summary_frame()[["effect", *COLUMNS]], [row])

    tables = [one.subgroup_effects(level).summary_frame() for one in fits]
    values, errors = (np.array([one[name] for one in tables]) for name in ("effect", "std_err"))
    tested, dfs = np.array([[-1, 1, 0], [-1, 0, 1]]), []
    for table, value, error in zip(tables, values, errors, strict=True):
        wald = tested @ value @ np.linalg.solve(tested * error**2 @ tested.T, tested @ value)
        pvalue = table.pvalue_interaction[0]
        dfs.append(
            optimize.brentq(
                lambda df, w=wald, p=pvalue: stats.f.sf(w / 2 * df / (df + 1), 2, df) - p, 5, 1e4
            )
        )
    within, complete = tested * np.mean(errors**2, axis=0) @ tested.T, np.mean(dfs)
    f, df = by_hand.d1_test(values @ tested.T, within, complete, complete / (complete + 1))
    found = pooled.subgroup_effects(level).summary_frame()
    assert_allclose(found.pvalue_interaction, stats.f.sf(f, 2, df), rtol=1e-6)
    assert_allclose(found[["n_arm", "n_versus"]], tables[0][["n_arm", "n_versus"]])
    assert_allclose(found.mean_arm, np.mean([one.mean_arm for one in tables], axis=0))
