import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError, PropensityWarning, StorageError

Z = stats.norm.ppf([0.975, 0.8]).sum()


def patients(n=4000, seed=0, arms=2):
    rng = np.random.default_rng(seed)
    trial = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.uniform(-1, 1, n)})
    return trial.assign(arm=np.arange(n) % arms, e=rng.normal(size=n), u=rng.random(n))


def fit(formula, trial, **options):
    quick = {"main_effect": "lasso", "variance": "loglinear", "repeats": 1}
    return sdf.sdlearning(formula, trial, "arm", **quick | options).fit()


@pytest.fixture(scope="module")
def plain():
    return fit("e ~ x", patients(600))


@pytest.mark.parametrize(
    ("effect", "power", "alpha", "ratio"),
    [(0.2, 0.8, 0.05, 1), (-1.0, 0.9, 0.01, 1), (0.3, 0.8, 0.05, 2), (0.5, 0.3, 0.2, 1)],
)
@pytest.mark.parametrize("term", [None, "Intercept"])
def test_without_covariates_it_is_the_t_tests_size(term, effect, power, alpha, ratio):
    trial = patients()
    trial["y"] = trial.groupby("arm").e.transform(stats.zscore)
    results = sdf.rdlearning("y ~ 1", trial, "arm").fit()
    plan = results.sample_size(
        term, effect=effect, power=power, alpha=alpha, allocation={0: 1, 1: ratio}
    )
    first = TTestIndPower().solve_power(abs(effect), None, alpha, power, ratio)
    assert plan.n == pytest.approx(np.ceil(first) + np.ceil(ratio * first), abs=2, rel=0.004)
    assert plan.summary_frame().n_ordinary[0] == pytest.approx(plan.n, abs=2, rel=0.004)


def test_it_follows_the_fits_covariance():
    trial = patients(600).assign(y=lambda d: d.e * np.exp(1.5 * abs(d.x)))
    model = sdf.rdlearning("y ~ x", trial, "arm")
    sizes = []
    for results in (model.fit(cov_type="nonrobust"), model.fit()):
        sizes.append(results.sample_size("x", effect=0.3).n)
        assert sizes[-1] == pytest.approx(600 * (Z * results.bse.x / 0.3) ** 2, rel=0.002)
    assert sizes[1] > 1.3 * sizes[0]


def test_the_weights_save_patients_against_least_squares_by_hand():
    trial = patients().assign(y=lambda d: d.x + d.e * np.exp(1.5 * d.z))
    row = fit("y ~ x + z", trial).sample_size("x", effect=0.2).summary_frame().iloc[0]
    ols = smf.ols("y ~ arm * (x + z)", trial).fit(cov_type="HC2")
    assert row.n_ordinary == pytest.approx(4000 * (Z * ols.bse["arm:x"] / 0.2) ** 2, rel=0.002)
    # The variance of a slope is 4 / var(x), over the mean of the precision exp(-3z).
    assert row.n == pytest.approx(12 / (np.sinh(3) / 3) * (Z / 0.2) ** 2, rel=0.12)


@pytest.mark.parametrize("which", ["average", "weighted", "unweighted"])
def test_an_allocation_follows_each_arms_variance(which):
    trial = patients(8000).assign(y=lambda d: d.x + d.e * (1 + 2 * d.arm))
    results = fit("y ~ x", trial)
    results = results.initial if which == "unweighted" else results
    term, spread = (None, 1) if which == "average" else ("x", 3)
    for share in (0.25, 0.5, 0.75):
        row = results.sample_size(term, effect=0.2, allocation=share).summary_frame().iloc[0]
        needed = spread * (1 / (1 - share) + 9 / share) * (Z / 0.2) ** 2
        assert [row.n, row.n_ordinary] == pytest.approx([needed] * 2, rel=0.07)


def test_an_observational_study_plans_a_randomised_trial():
    trial = patients(8000).assign(arm=lambda d: 1 * (d.u < 1 / (1 + np.exp(-2.5 * d.x))))
    results = fit("y ~ x", trial.assign(y=trial.x + trial.e), propensity="~ x")
    randomised, alike = (results.sample_size(effect=0.1, allocation=a) for a in (0.5, None))
    assert randomised.n == pytest.approx(4 * (Z / 0.1) ** 2, rel=0.07)
    assert alike.n > 1.4 * randomised.n
    assert "pass allocation" in alike.summary().extra_txt


def test_those_who_will_be_lost_are_added_arm_by_arm():
    trial = patients(8000).assign(y=lambda d: d.e.mask(d.u < 0.1 + 0.4 * d.arm))
    for options in ({}, {"dropout": "auto"}):
        results = fit("y ~ x", trial, **options)
        for share in (None, 0.7):
            kept = np.array([0.9, 0.5]) * [1 - (share or 0.5), share or 0.5]
            size = results.sample_size(effect=0.1, allocation=share).n
            assert size == pytest.approx(np.sum(1 / kept) * (Z / 0.1) ** 2, rel=0.06)


@pytest.mark.parametrize(
    ("link", "effect"), [("identity", -0.1), ("log", 0.5), ("logit", 0.1 / 0.9 / 0.25)]
)
def test_a_risk_has_the_variance_of_the_planned_risk_and_not_of_the_pilots(link, effect):
    trial = patients().assign(y=lambda d: 1 * (d.index % 10 < 2))
    plan = sdf.rdlearning("y ~ 1", trial, "arm", link=link).fit().sample_size(effect=effect)
    variance, distance = {
        "identity": (0.16 + 0.09, 0.1),
        "log": (4 + 9, np.log(0.5)),
        "logit": (1 / 0.16 + 1 / 0.09, np.log(0.1 / 0.9 / 0.25)),
    }[link]
    assert plan.n == pytest.approx(2 * variance * (Z / distance) ** 2, rel=0.015)
    assert "0.2 in arm = 0, as in these data, and so 0.1 in" in plan.summary().extra_txt


@pytest.mark.parametrize(("link", "effect"), [("identity", -0.2), ("log", 0.25), ("logit", 0.25)])
def test_a_modifier_of_a_risk_has_the_variance_of_the_four_planned_risks(link, effect):
    trial = patients().assign(
        y=lambda d: 1 * (d.index % 10 < 2), old=lambda d: 1 * (d.index < 2000)
    )
    results = sdf.rdlearning("y ~ old", trial, "arm", link=link, main_effect="~ old").fit()
    distance = effect if link == "identity" else np.log(effect)
    half = np.array([0, 0, -0.5, 0.5]) * distance
    odds = 0.25 * np.exp(half)
    p = {"identity": 0.2 + half, "log": 0.2 * np.exp(half), "logit": odds / (1 + odds)}[link]
    variances = {"identity": p * (1 - p), "log": (1 - p) / p, "logit": 1 / p / (1 - p)}[link]
    row = results.sample_size("old", effect=effect).summary_frame().iloc[0]
    needed = 4 * variances.sum() * (Z / distance) ** 2
    assert [row.n, row.n_ordinary] == pytest.approx([needed] * 2, rel=0.015)


@pytest.mark.parametrize(("link", "effect"), [("identity", 0.1), ("log", 0.25), ("logit", 3)])
@pytest.mark.parametrize("kind", [sdf.sdlearning, sdf.rdlearning])
def test_a_lone_intercept_needs_what_the_average_does(kind, link, effect):
    trial = patients().assign(y=lambda d: 1 * (d.u < 0.2 - 0.1 * d.arm))
    results = kind("y ~ 1", trial, "arm", link=link, repeats=1).fit(cov_type="sandwich")
    sizes = [results.sample_size(term, effect=effect).n for term in (None, "Intercept")]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.04)
    if link == "identity":
        with pytest.raises(InputError, match="past 0 or 1"):
            results.sample_size("Intercept", effect=-0.5)


def test_known_shares_do_not_hide_an_arm_that_lost_more():
    trial = patients(8000).assign(y=lambda d: d.e.mask(d.u < 0.4 * d.arm))
    with pytest.warns(PropensityWarning):
        results = fit("y ~ x", trial, propensity=0.5).get_robustcov_results()
    needed = (2 + 2 / 0.6) * (Z / 0.1) ** 2
    row = results.sample_size(effect=0.1).summary_frame().iloc[0]
    assert [row.n, row.n_ordinary] == pytest.approx([needed] * 2, rel=0.05)
    for allocation in (None, 0.5):
        row = results.sample_size("x", effect=0.1, allocation=allocation).summary_frame().iloc[0]
        assert [row.n, row.n_ordinary] == pytest.approx([3 * needed] * 2, rel=0.04)


def test_known_shares_do_not_shorten_the_averages_interval():
    trial = patients(8000).assign(y=lambda d: (d.e * (1 + 2 * d.arm)).mask(d.u < 0.5 * d.arm))
    with pytest.warns(PropensityWarning, match="lost more rows"):
        results = fit("y ~ x", trial, propensity=0.5)
    error = results.average_effect().summary_frame().std_err[0]
    assert error == pytest.approx(np.sqrt(1 / 4000 + 9 / 2000), rel=0.03)


def test_a_fit_without_weights_is_not_planned_as_if_it_had_them():
    trial = patients(20_000).assign(frail=lambda d: 1 * (d.z > 0.4))
    trial["y"] = 1 * (trial.u < 0.1 + 0.4 * trial.frail)
    results = fit("y ~ 1", trial, controls="~ frail", variance=None)
    row = results.sample_size("Intercept", effect=-0.09).summary_frame().iloc[0]
    risks = np.array([[0.1, 0.5], [0.01, 0.41]])
    needed = 2 * np.sum(risks * (1 - risks) @ [0.7, 0.3]) * (Z / 0.09) ** 2
    assert [row.n, row.n_ordinary] == pytest.approx([needed] * 2, rel=0.05)


def test_a_planned_risk_counts_more_in_the_arm_that_drops_out():
    trial = patients(20_000).assign(y=lambda d: (1.0 * (d.u < 0.08)).mask(d.z > 1 - d.arm))
    results = fit("y ~ 1", trial, dropout="~ arm", variance=None)
    needed = 2 * (0.08 * 0.92 + 0.2 * 0.8 / 0.5) * (Z / 0.12) ** 2
    assert results.sample_size("Intercept", effect=0.12).n == pytest.approx(needed, rel=0.04)


@pytest.mark.parametrize("options", [{}, {"dropout": "auto"}])
def test_one_visit_is_planned_with_its_own_variance_and_attendance(options):
    trial = sites(3000, 2).assign(arm=lambda d: d.site % 2)
    trial["y"] = (trial.e * (1 + trial.week)).mask((trial.week == 1) & (trial.u < 0.3))
    results = fit("y ~ C(week)", trial, groups="site", time="week", **options)
    said = " ".join(str(results.sample_size(effect=0.2, at=1).summary()).split())
    assert "patients (" in said and "of rows that were dropped" not in said
    for share in (0.5, 0.75):
        row = results.sample_size(effect=0.2, at=1, allocation=share).summary_frame().iloc[0]
        needed = 4 / 0.7 / share / (1 - share) * (Z / 0.2) ** 2
        assert [row.n, row.n_ordinary] == pytest.approx([needed] * 2, rel=0.08)


def test_counts_are_planned_as_negative_binomial():
    rng, trial = np.random.default_rng(1), patients(20_000)
    trial["y"] = rng.poisson(rng.gamma(2, 0.5, len(trial)))
    results = sdf.rdlearning("y ~ 1", trial, "arm", link="log").fit()
    sizes = [results.sample_size(term, effect=0.5).n for term in (None, "Intercept")]
    assert sizes == pytest.approx([2 * (1 + 0.5 + 2 + 0.5) * (Z / np.log(0.5)) ** 2] * 2, rel=0.04)


def test_censoring_costs_patients():
    rng, trial = np.random.default_rng(2), patients()
    time, end = rng.exponential(1 / np.log(2), (2, len(trial)))
    options = {"status": "dead", "horizon": 1, "estimand": "survival"}
    full, cut = (
        fit("t ~ 1", trial.assign(t=np.minimum(time, at), dead=1 * (time < at)), **options)
        .sample_size(effect=0.1)
        .n
        for at in (np.inf, end)
    )
    assert full == pytest.approx(2 * (0.25 + 0.24) * (Z / 0.1) ** 2, rel=0.02)
    assert cut / full == pytest.approx(1.5, rel=0.08)  # Greenwood's integral: (4 - 1) / 2


def test_a_margin_is_one_sided_and_in_the_right_direction():
    results = fit("e ~ 1", patients(), maximize=False)
    assert results.sample_size(effect=0, margin=0.2).n == results.sample_size(effect=0.2).n
    assert results.sample_size(effect=-0.1, margin=0.2).n == results.sample_size(effect=0.3).n
    with pytest.raises(InputError, match="no better than the margin"):
        results.sample_size(effect=0.25, margin=0.2)


def test_a_rare_risk_at_a_margin_has_farrington_and_mannings_size():
    trial = patients().assign(y=lambda d: 1 * (d.index % 100 < 2))
    results = sdf.rdlearning("y ~ 1", trial, "arm", maximize=False).fit()
    grid = np.linspace(1e-4, 0.05, 5000)
    risks = np.array([grid, grid + 0.03])
    best = risks[:, np.sum(0.02 * np.log(risks) + 0.98 * np.log(1 - risks), axis=0).argmax()]
    spreads = np.sqrt([best @ (1 - best), 2 * 0.02 * 0.98])
    each = (stats.norm.ppf([0.975, 0.8]) @ spreads / 0.03) ** 2
    assert results.sample_size(effect=0, margin=0.03).n == pytest.approx(2 * each, rel=0.015)


def sites(count=400, size=10):
    trial = patients(count * size).assign(site=np.arange(count).repeat(size))
    shared = np.random.default_rng(3).normal(size=count)[trial.site]
    return trial.assign(y=trial.e + shared, week=trial.index % size)


def test_whole_clusters_are_counted_as_clusters():
    trial = sites().assign(arm=lambda d: d.site % 2)
    plan = fit("y ~ 1", trial, groups="site").sample_size(effect=0.5)
    spread = np.sqrt(trial.groupby(["arm", "site"]).y.mean().groupby("arm").var().mean())
    assert plan.n == pytest.approx(
        2 * TTestIndPower().solve_power(0.5 / spread, None, 0.05, 0.8), abs=3
    )
    assert plan.summary_frame()[["n_clusters", "n_rows"]].values.tolist() == [[plan.n, 10 * plan.n]]
    assert f"{plan.n} clusters" in str(plan.summary())


def test_a_cluster_that_lost_every_row_was_randomised_too():
    trial = sites().assign(arm=lambda d: d.site % 2)
    lost = pd.concat([trial, trial.assign(site=trial.site + 400, y=np.nan)], ignore_index=True)
    few, many = (
        fit("y ~ 1", one, groups="site").sample_size(effect=0.2).n for one in (trial, lost)
    )
    assert many == pytest.approx(2 * few, abs=2)


def test_patients_are_counted_within_centres_and_over_visits():
    row = (within := fit("y ~ 1", sites(), groups="site")).sample_size(effect=0.1).summary_frame()
    assert row.n[0] == row.n_rows[0] == pytest.approx(10 * row.n_clusters[0], abs=10)
    assert row.n[0] == pytest.approx(4 * (Z / 0.1) ** 2, rel=0.2)
    crossover = fit("y ~ 1", sites(), groups="site", time="week").sample_size(effect=0.1)
    assert crossover.n == pytest.approx(row.n_clusters[0], rel=0.05)
    assert f"{crossover.n} patients, with" in str(crossover.summary())
    with pytest.raises(InputError, match="allocation does not combine with groups"):
        within.sample_size(effect=0.1, allocation=0.6)


def test_the_size_is_that_of_the_hardest_comparison():
    trial = patients(6000, arms=3).assign(y=lambda d: d.e * np.where(d.arm == 2, 2, 1))
    results = fit("y ~ x", trial, variance={0: 1, 1: 1, 2: 4})
    plan = results.sample_size("x", effect=0.3)
    needed = 3 * 3 * np.array([2, 5]) * (Z / 0.3) ** 2
    assert plan.summary_frame().n.to_numpy() == pytest.approx(needed, rel=0.03)
    assert plan.n == plan.summary_frame().n[1]
    assert results.sample_size("x", effect={1: 0.3}).n == plan.summary_frame().n[0]


def test_the_range_is_that_of_a_variance_and_widens_with_the_tails():
    def spread(y):
        row = fit("y ~ 1", patients().assign(y=y)).sample_size(effect=0.05).summary_frame(0.1)
        return np.log(row.n_upper[0] / row.n_lower[0]) / 2 / stats.norm.ppf(0.95)

    assert spread(patients().e) == pytest.approx(np.sqrt(2 / 4000), rel=0.08)
    assert spread(-np.log(patients().u)) == pytest.approx(np.sqrt(8 / 4000), rel=0.2)


def test_the_plot_passes_through_the_planned_size(plain):
    plan = plain.sample_size("x", effect=0.4, power=0.9)
    sizes, powers = plan.plot().axes[0].lines[0].get_data()
    assert np.interp(plan.n, sizes, powers) == pytest.approx(0.9, abs=0.002)


def test_a_tiny_trial_is_doubted(plain):
    assert "this small" in plain.sample_size(effect=1.0).summary().extra_txt
    assert "this small" not in plain.sample_size(effect=0.2).summary().extra_txt


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effect": 0}, "absence of an effect"),
        ({"effect": "big"}, "must be a number"),
        ({"effect": np.nan}, "must be a number"),
        ({"effect": 1e-9}, "too small"),
        ({"effect": {0: 1}}, "other than the reference"),
        ({"power": 80}, "power"),
        ({"power": 0.04}, "above alpha"),
        ({"term": "age"}, "term"),
        ({"term": "x", "margin": 0.1}, "margin does not combine with term"),
        ({"allocation": 2}, "positive share"),
        ({"allocation": {0: 1}}, "positive share"),
        ({"allocation": [1, 1, 1]}, "positive share"),
        ({"allocation": {0: 1, 5: 1}}, "not an arm"),
    ],
)
def test_bad_arguments_are_named(plain, arguments, message):
    with pytest.raises(InputError, match=message):
        plain.sample_size(**{"effect": 0.2} | arguments)


def test_what_does_not_combine_is_refused_by_name(plain, tmp_path):
    trial = patients(600).assign(event=lambda d: 1 * (d.u < 0.1))
    with pytest.raises(InputError, match="sample_weight"):
        fit("e ~ x", trial, sample_weight=1 + trial.u).sample_size(effect=0.2)
    with pytest.raises(InputError, match="published"):
        fit("e ~ x", trial, scheme="published").sample_size("x", effect=0.2, allocation=0.6)
    with pytest.raises(InputError, match="not its log"):
        fit("event ~ x", trial, link="log").sample_size(effect=-0.3)
    with pytest.raises(InputError, match="Check its size and its sign"):
        fit("event ~ x", trial).sample_size(effect=-0.3)
    lasso = plain.model.fit_regularized()
    assert lasso.sample_size(effect=0.2).n == pytest.approx(
        plain.sample_size(effect=0.2).n, rel=0.03
    )
    for results in (lasso, lasso.post_selection("debiased")):
        with pytest.raises(InputError, match="penalised"):
            results.sample_size("x", effect=0.2)
    plain.save(tmp_path / "fit.sdl", remove_data=True)
    with pytest.raises(StorageError, match="rows"):
        sdlearn.load(tmp_path / "fit.sdl").sample_size(effect=0.2)


def test_values_on_new_rows_allow_for_an_arm_that_lost_more():
    trial = patients(8000).assign(y=lambda d: (d.e * (1 + 2 * d.arm)).mask(d.u < 0.5 * d.arm))
    results = fit("y ~ x", patients(400, seed=1).assign(y=lambda d: d.e), propensity=0.5)
    with pytest.warns(PropensityWarning):
        errors = results.value(trial).summary_frame().std_err
    assert list(errors.iloc[1:]) == pytest.approx([np.sqrt(1 / 4000), np.sqrt(9 / 2000)], rel=0.04)


def test_a_poisson_regression_of_costs_is_planned_with_its_own_weights():
    trial = patients(20_000)
    trial["y"] = np.random.default_rng(1).gamma(2, 0.5, len(trial)) * np.exp(trial.z)
    options = {"link": "log", "variance": None, "repeats": 1, "main_effect": "~ z"}

    def fitted(slope):
        moved = trial.assign(y=trial.y * np.exp(slope * trial.arm * trial.z))
        return sdf.sdlearning("y ~ z", moved, "arm", **options).fit(cov_type="sandwich")

    needed = len(trial) * (Z * fitted(0.8).bse["z"] / 0.8) ** 2
    # The t test on so few patients takes about two more.
    assert fitted(0).sample_size("z", effect=np.exp(0.8)).n == pytest.approx(needed + 2, rel=0.04)
