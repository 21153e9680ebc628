"""Sandwiches, score tests, the adaptive estimate, bands and pooling, on dense matrices."""

import re
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import sdlearn
from sdlearn.inference.few_clusters import SandwichMoments
from tests import by_hand
from tests.by_hand import COLUMNS, indicators, power, t_row, whitened
from tests.trials import known_model, make_trial, wide_formula

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


def residual_maker(design):
    return np.eye(len(design)) - design @ np.linalg.pinv(design)


def correction(design, clusters=None, exponent=-0.5):
    """(I - H)^exponent within each cluster or row, and the matrix that sums them."""
    sums = np.eye(len(design)) if clusters is None else indicators(clusters).T
    return power(residual_maker(design) * (sums.T @ sums), exponent), sums


def influences(design, response, clusters=None, exponent=-0.5):
    adjust, sums = correction(design, clusters, exponent)
    return sums * (adjust @ residual_maker(design) @ response) @ np.linalg.pinv(design).T


def wishart_df(design, clusters, tested):
    """Pustejovsky and Tipton's, which for one constraint is Satterthwaite's."""
    adjust, sums = correction(design, clusters)
    pulls = tested @ np.linalg.pinv(design) @ adjust
    pulls = (pulls[:, None] * sums) @ residual_maker(design)
    unit = power(np.einsum("sgn,tgn->st", pulls, pulls), -0.5)
    pulls = np.einsum("st,tgn->sgn", unit, pulls)
    products = np.einsum("sgn,thn->stgh", pulls, pulls)
    total = np.sum(products * products.swapaxes(2, 3)) + np.sum(np.trace(products) ** 2)
    return len(tested) * (len(tested) + 1) / total


def unequal_clusters(n=120, count=14, **options):
    """From one row, which is fewer than the coefficients, to many."""
    trial = make_trial(n, **options)
    return trial.assign(site=(count * np.linspace(0, 1, n, endpoint=False) ** 0.55).astype(int))


def test_cr2_with_its_degrees_of_freedom_and_joint_test():
    trial = unequal_clusters()
    results = known_model(trial, groups="site").fit()
    design, response = whitened(results)
    parts = influences(design, response, trial.site)
    covariance, b = parts.T @ parts, results.params.to_numpy()
    df = [wishart_df(design, trial.site, unit[None]) for unit in np.eye(3)]
    expected = t_row(b, covariance.diagonal(), df, 0.1).T
    assert_allclose(results.summary_frame(alpha=0.1)[["coef", *COLUMNS]], expected)
    eta, gap = wishart_df(design, trial.site, np.eye(3)[1:]), b[1:] - [1, 0]
    f = gap @ np.linalg.solve(covariance[1:, 1:], gap) / 2 * (eta - 1) / eta
    test = results.f_test("x1 = 1, x2 = 0")
    assert_allclose(
        [test.fvalue, test.df_denom, test.pvalue], [f, eta - 1, stats.f.sf(f, 2, eta - 1)]
    )


def test_many_coefficients_share_the_least_degrees_of_freedom():
    trial = unequal_clusters(200, 40, noise_columns=30)
    results = known_model(trial, wide_formula(trial), groups="site").fit()
    design, response = whitened(results)
    # They are those of the standardised columns, whose intercept is the effect at the means.
    tested = np.vstack([results.model.exog.mean(axis=0), np.eye(34)[1:]])
    least = min(wishart_df(design, trial.site, one[None]) for one in tested)
    assert results.df_resid == pytest.approx(least)
    assert_allclose(results.bse, np.linalg.norm(influences(design, response, trial.site), axis=0))


def test_cr3_and_the_cluster_sandwich_have_one_degree_of_freedom_less_than_the_clusters():
    trial = unequal_clusters()
    model = known_model(trial, groups="site")
    fits = [model.fit("CR3"), model.fit("cluster"), model.fit(cov_kwds={"use_correction": False})]
    for results, exponent, factor in zip(
        fits, [-1, 0, 0], [1, 14 / 13 * 119 / 117, 1], strict=True
    ):
        variances = factor * np.sum(influences(*whitened(results), trial.site, exponent) ** 2, 0)
        expected = t_row(results.params, variances, 13).T
        assert_allclose(results.summary_frame()[["coef", *COLUMNS]], expected)


def test_sampling_weights_have_hc3_on_kishs_size():
    trial = make_trial(100).assign(w=np.random.default_rng(0).uniform(0.2, 5, 100))
    results = known_model(trial, sample_weight="w").fit()
    variances = np.sum(influences(*whitened(results), exponent=-1) ** 2, axis=0)
    df = trial.w.sum() ** 2 / np.sum(trial.w**2) - 3
    expected = t_row(results.params, variances, df).T
    assert_allclose(results.summary_frame()[["coef", *COLUMNS]], expected)


def test_without_a_variance_model_the_asymptotic_covariance_takes_one_variance_for_all():
    trial = make_trial(100, shares=[0.3, 0.7])
    results = known_model(trial, variance=None).fit("asymptotic", use_t=True)
    model = results.wls.model
    solution = np.linalg.pinv(model.wexog) * np.sqrt(model.weights)
    covariance = np.sum(results.wls.resid**2) / 97 * solution @ solution.T
    assert_allclose(results.U0, np.linalg.inv(covariance) / 100)
    expected = t_row(results.params, covariance.diagonal(), 97).T
    assert_allclose(results.summary_frame()[["coef", *COLUMNS]], expected)


def evening(trial, information):
    """The size of a row's score on average over two arms of 1 : 2, over its size in its own."""
    own = indicators(trial.arm) @ information
    return np.sqrt(np.array([1 / 3, 2 / 3]) @ information / own)


def unequal_arms(n=121, seed=0, **options):
    return make_trial(n, seed=seed, shares=[1 / 3, 2 / 3], **options)


def against_signs(total, parts):
    between = parts @ parts.T
    np.fill_diagonal(between, 0)
    second, third = np.trace(between @ between), np.trace(between @ between @ between)
    df = int(np.clip(second**3 / third**2, 1, min(parts.shape))) if third > 0 else min(parts.shape)
    statistic = max(df + (total @ total - np.sum(parts**2)) * np.sqrt(df / second), 0)
    return stats.chi2.sf(statistic, df), statistic, df


def departures(trial, names):
    """Legendre's polynomials and their products, in ranks that are joined at 21 knots."""
    n, ranks = len(trial), []
    for name in names:
        places = np.arange(0, n, (n - 1) // 20)
        ranks.append(np.interp(trial[name], np.sort(trial[name])[places], (2 * places + 1) / n - 1))
    curves = [
        [size * special.eval_legendre(k + 1, t) for k, size in enumerate([1.73, 2.24, 1.86, 1.2])]
        for t in ranks
    ]
    products = [1.8 * first * second for first, second in combinations(ranks, 2)]
    bent = [0.87 * curves[j][1] * ranks[k] for j, k in permutations(range(len(names)), 2)]
    return np.vstack([*curves, products, bent]).T


@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.parametrize("seed", range(3))
def test_the_test_of_linearity(seed, groups):
    trial = unequal_arms(seed=seed).assign(site=np.arange(121) % 11)
    trial["y"] += (trial.arm == "b") * trial.x1**2
    results = known_model(trial, "y ~ x1 + x2 + x3", propensity=2 / 3, groups=groups).fit()
    design, response = whitened(results)
    added = residual_maker(design) @ (design[:, :1] * departures(trial, ["x1", "x2", "x3"]))
    adjust, sums = correction(design, trial[groups] if groups else None)
    parts = sums * (adjust @ residual_maker(design) @ response) @ added
    sizes = [1] if groups else [1, evening(trial, np.array([4, 1]))[:, None]]
    expected = max(against_signs(response @ added, parts * one) for one in sizes)
    test = results.test_linearity()
    assert_allclose([test.pvalue, test.statistic, test.df_denom], expected)


@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_the_score_test_of_heterogeneity(seed, weighted, groups):
    trial = unequal_arms(seed=seed)
    options = {"propensity": 2 / 3, "groups": groups, "variance": "v" if weighted else None}
    results = known_model(trial, "y ~ x1 + x2 + x3", **options).fit("cluster" if groups else "HC0")
    design, response = whitened(results)
    maker = residual_maker(design[:, :1])
    added, errors = maker @ design[:, 1:], maker @ response / np.sqrt(maker.diagonal())
    sums = indicators(trial.site).T if groups else np.eye(121)
    pvalues = []
    for size in [1] if groups else [1, evening(trial, np.array([4 if weighted else 2, 1]))]:
        parts = sums * (errors * size) @ added
        statistic = response @ added @ np.linalg.solve(parts.T @ parts, response @ added)
        variance = 2 * (3 - np.sum((1 - residual_maker(parts).diagonal()) ** 2))
        # N times a Beta(3/2, (N - 3)/2) has the variance 6(N - 3)/(N + 2).
        n = (18 + 2 * variance) / (6 - variance)
        stretched = stats.chi2.isf(stats.beta.sf(statistic / n, 1.5, (n - 3) / 2), 3)
        pvalues.append(stats.chi2.sf(min(stretched, 3 * statistic), 3))
    assert results.test_heterogeneity().pvalue == pytest.approx(max(pvalues), rel=1e-7, abs=0)


@pytest.mark.parametrize(("n", "is_walds"), [(98, False), (99, True)])
def test_walds_test_takes_over_at_35_rows_times_the_constraints_to_the_power_one_and_a_half(
    n, is_walds
):
    results = known_model(make_trial(n)).fit()
    found, wald = results.test_heterogeneity(), results.wald_test("x1, x2")
    assert np.isclose(found.statistic, wald.statistic) == is_walds


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"sample_weight": "w"}])
def test_the_adaptive_estimate_is_steins(options):
    trial = unequal_arms(300).assign(w=np.random.default_rng(0).uniform(0.5, 2, 300))
    trial["y"] += (trial.arm == "b") * 3 * trial.x2**2
    results = known_model(trial, propensity=2 / 3, **options).fit()
    w = trial.w.to_numpy() if "sample_weight" in options else np.ones(300)
    x, clusters = results.model.exog, trial.site if "groups" in options else None
    root, code = (
        np.sqrt(w / (indicators(trial.arm) @ [1 / 3, 2 / 3])),
        indicators(trial.arm) @ [-1, 1],
    )
    design = np.hstack([x * code[:, None], x]) * root[:, None]
    response = 2 * (trial.y - trial.m).to_numpy() * root
    start = np.linalg.lstsq(design, response, rcond=None)[0][:3]
    own = influences(design, response, clusters)[:, :3]
    gap, metric = start - results.params.to_numpy(), x.T * w @ x
    noises = np.sum(own @ metric * (own - influences(*whitened(results), clusters)), axis=1)
    sums = correction(design, clusters)[1]
    evened = sums @ evening(trial, np.array([2, 1])) ** 2 / sums.sum(axis=1)
    test = results.test_linearity()
    curvature = max(test.statistic / test.df_denom, 1)
    share = 2 * max(noises.sum(), noises @ evened) / (curvature * gap @ metric @ gap)
    assert 0 < share < 1
    assert_allclose(results.adaptive.params, start - share * gap)
    assert_allclose(results.adaptive.bse, results.initial.bse)


@pytest.mark.parametrize(("groups", "cov_type"), [(None, "HC3"), ("site", "cluster")])
def test_precision_is_the_ratio_of_generalised_variances_per_coefficient(groups, cov_type):
    trial = make_trial()
    fits = [known_model(trial, variance=one, groups=groups).fit(cov_type) for one in (None, "v")]
    before, after = (np.linalg.det(one.cov_params()) for one in fits)
    printed = re.search(r"Precision:\s+([\d.]+)", str(fits[1].summary()))[1]
    assert printed == f"{(before / after) ** (1 / 3):.2f}"


@pytest.mark.parametrize("use_t", [False, True])
def test_separate_groups_get_sidaks_band_and_the_range_test(use_t):
    trial = make_trial().assign(kind=lambda t: np.digitize(t.x1, [-0.6, 0.2]))
    trial["y"] -= 0.4 * (trial.arm == "b")
    results = known_model(trial, "y ~ 0 + C(kind)").fit("HC3", use_t=use_t)
    found, df = results.who_benefits(threshold=0.1, alpha=0.1), 237 if use_t else np.inf
    table, errors = found.summary_frame(), results.bse.to_numpy()
    edge = stats.t.isf((1 - 0.9 ** (1 / 3)) / 2, df)
    for half in (table.ci_upper - table.effect, table.effect - table.ci_lower):
        assert_allclose(half, edge * errors[trial.kind], rtol=1e-3)
    t = (results.params - 0.1) / errors
    assert found.pvalue == pytest.approx(1 - stats.t.cdf(min(-t.min(), t.max()), df) ** 2)


def test_a_band_along_a_line_follows_the_length_of_its_arc():
    """Uusipaikka's exact band: the patients' directions fill an arc of the circle."""
    trial = make_trial()
    results = known_model(trial, "y ~ x1").fit("HC3")
    ends = np.array([[1, trial.x1.min()], [1, trial.x1.max()]])
    covariance = ends @ results.cov_params().to_numpy() @ ends.T
    arc = np.arccos(covariance[0, 1] / np.sqrt(covariance.diagonal().prod()))
    found, band = results.who_benefits(threshold=0.1), results.get_prediction().summary_frame()
    edge = np.mean((found.summary_frame().ci_upper - band["mean"]) / band.mean_se)

    def beyond(edge, room):
        """The chance on the arc, and at angles of up to `room` past each of its ends."""
        angles = (np.arange(2000) + 0.5) / 2000 * room
        return (
            arc * np.exp(-(edge**2) / 2)
            + 2 * room * np.exp(-((edge / np.cos(angles)) ** 2) / 2).mean()
        )

    assert beyond(edge, (np.pi - arc) / 2) / np.pi == pytest.approx(0.05, abs=0.001)
    z = (band["mean"] - 0.1) / band.mean_se
    one_sided = beyond(min(-z.min(), z.max()), np.pi / 2) / (2 * np.pi)
    assert found.pvalue == pytest.approx(one_sided, abs=0.001)


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("groups", [None, "site"])
def test_pooled_coefficients_and_their_joint_test(m, groups):
    trial, rng = make_trial(120), np.random.default_rng(0)
    versions = [trial.assign(x1=trial.x1 + rng.normal(size=120) / 4) for _ in range(m)]
    fits = [known_model(one, groups=groups).fit(use_t=True) for one in versions]
    pooled, values = sdlearn.pool(fits), np.array([one.params for one in fits])
    covariances = np.array([one.cov_params() for one in fits])
    for k, name in enumerate(pooled.params.index):
        complete = np.mean([one.f_test(name).df_denom for one in fits])
        value, total, df = by_hand.barnard_rubin(values[:, k], covariances[:, k, k], complete)
        assert_allclose(pooled.summary_frame()[["coef", *COLUMNS]].iloc[k], t_row(value, total, df))
        lost = 1 - covariances[:, k, k].mean() / total * (df + 1) / (df + 3)
        assert pd.DataFrame(pooled.missing_information).iloc[k, -1] == pytest.approx(lost)
    complete = np.mean([one.f_test("x1, x2").df_denom for one in fits])
    scale = complete / (complete + 1) if groups else 1
    expected = by_hand.d1_test(values[:, 1:], covariances.mean(axis=0)[1:, 1:], complete, scale)
    test = pooled.f_test("x1, x2")
    assert_allclose([test.fvalue, test.df_denom], expected)


def test_constraints_may_be_scaled_and_repeated():
    results = known_model(make_trial()).fit()
    gap = results.params[1:] - [1, -0.5]
    expected = gap @ linalg.solve(results.cov_params().iloc[1:, 1:], gap)
    test = results.wald_test(([[0, 3, 0], [0, 0, -2], [0, 1, 1]], [3, 1, 0.5]))
    assert_allclose([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 2)])


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_screens_statistic_averages_the_bayes_factors_of_its_shapes(groups):
    trial = unequal_arms().assign(kind=lambda t: np.array(list("pqr"))[t.site % 3])
    options = {"propensity": 2 / 3, "groups": groups, "controls": "~ x1 + sex + kind"}
    fits = [known_model(trial, "y ~ 1", variance=one, **options).fit() for one in ("v", None)]
    ranks = (2 * trial.x1.rank() - 1) / 121 - 1
    steps = [trial.x1 <= trial.x1.quantile(k / 8, "lower") for k in range(1, 8)]
    shapes = {
        "x1": ([trial.x1, ranks, ranks**2, *steps], [0.2, 0.3, 0.15, *[0.05] * 7]),
        "sex": ([trial.sex == "m"], [1]),
        "kind": (indicators(trial.kind).T, [1 / 3] * 3),
    }
    sums = indicators(trial.site).T if groups else np.eye(121)

    def bayes_factor(column, results, information):
        design, response = whitened(results)
        maker = residual_maker(design)
        parts = (maker @ (design[:, 0] * np.asarray(column))) * (maker @ response)
        variance = np.sum((sums @ parts) ** 2)
        if not groups:
            variance = max(variance, np.sum((parts * evening(trial, np.array(information))) ** 2))
        return np.exp(0.9 * parts.sum() ** 2 / variance / 2) / np.sqrt(10)

    table = fits[0].screen_modifiers().summary_frame()
    for name, (columns, priors) in shapes.items():
        factors = [
            0.8 * bayes_factor(one, fits[0], [4, 1]) + 0.2 * bayes_factor(one, fits[1], [2, 1])
            for one in columns
        ]
        expected = 2 * np.log(np.dot(priors, factors))
        assert table.statistic[name] == pytest.approx(expected, abs=1e-4)
    assert table.index[0] == "x1"


def test_hotellings_degrees_of_freedom_for_one_row_are_satterthwaites():
    rng = np.random.default_rng(0)
    root, mean, spread = (rng.normal(size=(k, k)) for k in (3, 3, 9))
    moments = SandwichMoments(root, 9 * mean @ mean.T, spread @ spread.T)
    row = rng.normal(size=(1, 3))
    assert moments.hotelling(row) == pytest.approx(moments.satterthwaite(row)[0])
