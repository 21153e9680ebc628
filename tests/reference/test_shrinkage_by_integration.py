"""Shrunken effects in two subgroups, against the horseshoe's posterior on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sdlearn.formula.api as sdf

N, SHARE = 2000, 0.3


def two_subgroups(z):
    """The plain effects differ by `z` standard errors. Every cell has the same noise."""
    row = np.arange(N)
    arm, high = row % 2, row < SHARE * N
    gap = z * np.sqrt(4 / (N * SHARE * (1 - SHARE)))
    y = arm * (0.3 + gap * high) + np.where(row // 2 % 2, 1, -1)
    trial = pd.DataFrame({"arm": arm, "high": high, "y": y})
    return sdf.dlearning("y ~ high", trial, "arm").fit()


def posterior_of_gap(observed, error, unit):
    """A mixture of normals: its weights, means and variances.

    Each level's coefficient is N(0, λ²τ²), where λ is half-Cauchy, and so is τ with a scale of √2
    times the `unit`. The log of a product of two half-Cauchy variables has the density t/sinh(t).
    """
    t = np.linspace(-25, 25, 2000)
    prior = 2 * (np.sqrt(2) * unit * np.exp(t)) ** 2
    weights = t / np.sinh(t) * stats.norm.pdf(observed, 0, np.sqrt(prior + error**2))
    kept = prior / (prior + error**2)
    return weights / weights.sum(), kept * observed, kept * error**2


@pytest.mark.parametrize("z", [1, 2, 3, 6])
def test_two_levels_have_the_horseshoes_posterior(z):
    results, how = two_subgroups(z), {"method": "unadjusted"}
    overall = results.average_effect(**how).summary_frame().iloc[0]
    plain = results.subgroup_effects("high", **how).summary_frame()
    found = results.subgroup_effects("high", shrink=True, **how).summary_frame()
    error = np.hypot(*plain.std_err)
    weights, means, variances = posterior_of_gap(np.diff(plain.effect)[0], error, overall.std_err)
    for level, part in zip(found.itertuples(), [-SHARE, 1 - SHARE], strict=True):
        centres = overall.effect + part * means
        spreads = np.sqrt(overall.std_err**2 + part**2 * variances)

        def quantile(p, centres=centres, spreads=spreads):
            return optimize.brentq(
                lambda x: weights @ stats.norm.cdf(x, centres, spreads) - p, -9, 9
            )

        mean = weights @ centres
        sd = np.sqrt(weights @ (spreads**2 + (centres - mean) ** 2))
        # The sampler's error, in standard errors of what is shrunk.
        assert level.effect == pytest.approx(mean, abs=0.06 * abs(part) * error)
        assert level.std_err == pytest.approx(sd, rel=0.04)
        ends = [quantile(0.025), quantile(0.975)]
        assert [level.ci_lower, level.ci_upper] == pytest.approx(ends, abs=0.2 * sd)
