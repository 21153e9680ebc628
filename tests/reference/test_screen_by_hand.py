"""The screen for modifiers, against score tests by hand and every pattern of signs."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn.formula.api as sdf
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
CLUSTERS = 12


def screened(arms, weighted, noise=0.0, **options):
    trial = make_trial(240, arms)
    trial["y"] += noise * np.random.default_rng(1).normal(size=240)
    trial = trial.assign(
        high=1 * (trial.x1 > 0),
        region=np.array([*"NES"])[trial.site % 3],
        ward=trial.index % CLUSTERS,
    )
    model = sdf.sdlearning(
        "y ~ 1",
        trial,
        "arm",
        controls="~ high + sex + region + x1 + x3",
        main_effect="m",
        variance="v" if weighted else None,
        propensity=dict.fromkeys(arms, 1 / len(arms)),
        **options,
    )
    return trial, model.fit().screen_modifiers()


def shapes(values):
    """Each shape's column and prior."""
    if values.nunique() <= 3:
        return [(1.0 * (values == one), 1 / values.nunique()) for one in values.unique()]
    ranks = values.rank() - values.rank().mean()
    cuts = np.quantile(values, np.arange(1, 8) / 8, method="lower")
    return [(values, 0.2), (ranks, 0.3), (ranks**2, 0.15), *((values <= c, 0.05) for c in cuts)]


def score_statistics(trial, column, weights, units, signs):
    """For adding column × arm to a regression on the arm alone, under each row of `signs`."""
    codes = pd.get_dummies(trial.arm, drop_first=True).to_numpy() - 1 / trial.arm.nunique()
    root = np.sqrt(np.asarray(weights))[:, None]
    null, added = root * codes, root * codes * np.asarray(column, dtype=float)[:, None]

    def residuals(values):
        return values - null @ np.linalg.lstsq(null, values, rcond=None)[0]

    parts = residuals(added) * residuals(root * (trial.y - trial.m).to_numpy()[:, None])
    sums = pd.DataFrame(parts).groupby(units).sum().to_numpy()
    return np.sum((signs @ np.linalg.qr(sums)[0]) ** 2, axis=1)


def bayes_factors(trial, names, weighted, units, signs):
    """Variables × signs. Under a true modifier each z-score has the variance 10, and not 1."""
    width, even = trial.arm.nunique() - 1, np.ones(len(trial))
    fits = [(1 / trial.v, 0.8), (even, 0.2)] if weighted else [(even, 1.0)]

    def ratio(column, weights):
        statistics = score_statistics(trial, column, weights, units, signs)
        return stats.chi2.pdf(statistics, width, scale=10) / stats.chi2.pdf(statistics, width)

    return np.array(
        [
            sum(
                prior * share * ratio(column, weights)
                for (column, prior), (weights, share) in product(shapes(trial[name]), fits)
            )
            for name in names
        ]
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_the_statistic_is_twice_the_log_of_a_bayes_factor_of_score_tests(arms, weighted):
    trial, screen = screened(arms, weighted)
    found, as_observed = screen.summary_frame(), np.ones((1, len(trial)))
    factors = bayes_factors(trial, found.index, weighted, trial.index, as_observed)
    assert len(found) == 5 and found.statistic.is_monotonic_decreasing
    assert_allclose(found.statistic, 2 * np.log(factors[:, 0]), atol=1e-3)


@pytest.mark.parametrize("noise", [0, 3, 6])  # so that the p-values are not all near zero
@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_the_pvalues_are_westfall_and_youngs_over_every_pattern_of_signs(arms, noise):
    trial, screen = screened(arms, False, noise, groups="ward")
    found, signs = screen.summary_frame(), np.array([*product([1, -1], repeat=CLUSTERS)])
    factors = bayes_factors(trial, found.index, False, trial.ward, signs)

    def check(pvalues, exact):
        """Within the error of 4,000 random patterns."""
        assert np.all(abs(pvalues - exact) < 4 * np.sqrt(exact * (1 - exact) / 4000) + 1 / 4000)

    def share_reaching(draws, observed):
        return np.mean(draws >= observed * (1 - 1e-9))

    stepped = [share_reaching(factors[k:].max(axis=0), one[0]) for k, one in enumerate(factors)]
    assert_allclose(found.statistic, 2 * np.log(factors[:, 0]), atol=1e-3)
    check(found.pvalue, np.array([share_reaching(one, one[0]) for one in factors]))
    check(found.pvalue_adj, np.maximum.accumulate(stepped))
    check(screen.pvalue, share_reaching(factors.sum(axis=0), factors[:, 0].sum()))
