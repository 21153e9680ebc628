"""Textbook formulas on dense matrices, which share no code with the package."""

import numpy as np
from scipy import stats
from sklearn.dummy import DummyRegressor

COLUMNS = ["std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]


def constant(value):
    """An outcome model that is held out, and whose predictions are known all the same."""
    return DummyRegressor(strategy="constant", constant=value)


def indicators(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


def known_means(results, main_effect):
    """E(R | x, a) by a known main effect and the fitted rule."""
    effects = np.column_stack([np.zeros(len(main_effect)), results.predict()])
    return np.asarray(main_effect)[:, None] + effects - effects.mean(axis=1, keepdims=True)


def scores(outcome, arm, expected, chances):
    return expected + indicators(arm) * (np.asarray(outcome)[:, None] - expected) / chances


def t_row(value, variance, df=np.inf, alpha=0.05):
    """The estimate, and then `COLUMNS`."""
    se = np.sqrt(variance)
    half, pvalue = stats.t.isf(alpha / 2, df) * se, 2 * stats.t.sf(abs(value / se), df)
    return np.array([value, se, value / se, pvalue, value - half, value + half])


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def whitened(results):
    """The design and response of the last regression, times the roots of its weights."""
    return results.wls.model.wexog, results.wls.model.wendog


def barnard_rubin(values, variances, complete):
    """The pooled estimate, its variance, and its degrees of freedom."""
    m = len(values)
    added = (1 + 1 / m) * np.var(values, ddof=1)
    total = np.mean(variances) + added
    observed = (complete + 1) / (complete + 3) * complete * (1 - added / total)
    return np.mean(values), total, 1 / ((added / total) ** 2 / (m - 1) + 1 / observed)


def d1_test(values, within, complete, scale=1.0):
    """Li, Raghunathan and Rubin's F, and its denominator's df with Barnard and Rubin's bound."""
    (m, k), mean = values.shape, values.mean(axis=0)
    r = (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(values.T)))) / k
    t = k * (m - 1)
    df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if t > 4 and k > 1:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + r)
    return scale * mean @ np.linalg.solve(within, mean) / k / (1 + r), 1 / (1 / df + 1 / observed)
