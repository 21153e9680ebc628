"""What is computed from a kernel rule: its bands, residuals and the importance of its terms."""

from __future__ import annotations

import numpy as np

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel.posterior import KernelFit
from sdlearn.estimation.terms import best_arms
from sdlearn.options import Array

PERCENTILES = (5, 25, 50, 75, 95)
_SHUFFLED_ROWS = 1_000
_LONGEST = 20.0  # standard deviations, beyond which the joint kernel ignores a term


def importance(rule: KernelFit) -> tuple[Array, Array]:
    """Each term's total effect, as in Sobol's indices, over all pairs of arms; and its share."""
    sample, rng = rule.fit.sample, np.random.default_rng(0)
    exog = sample.exog[np.resize(sample.shuffled_rows(), _SHUFFLED_ROWS)]
    decision, other = rule.terms.decision(rule.coefficients, exog), rng.permutation(exog)
    variances = []
    for name in rule.basis.inputs.names:
        changed = np.where(np.array(sample.terms) == name, other, exog)
        changes = rule.terms.decision(rule.coefficients, changed) - decision
        variances.append(np.sum(changes**2) / len(exog) / 2)
    shares = np.array(variances) / max(decision.var(axis=0).sum(), 1e-300)
    return np.sqrt(2 * np.array(variances) / sample.n_arms), np.minimum(shares, 1)


def length_scales(rule: KernelFit, *, tuned: bool) -> Array:
    """The joint kernel's, by term: infinite where it ignores the term."""
    inverse = rule.basis.inverse_lengths * (rule.priors[:3][-1][0] > 0)
    if tuned:
        inverse[inverse < 1 / _LONGEST] = 0
    with np.errstate(divide="ignore"):
        return 1 / inverse


def predictions(linear: Fit, rule: KernelFit) -> tuple[float, Array, Array]:
    """The share who get another arm than by the linear rule; effects' percentiles; arms' shares."""
    sample, maximize = linear.sample, linear.settings.maximize
    effects = rule.terms.arm_effects(rule.coefficients, sample.exog)
    chosen = best_arms(effects, maximize)
    linearly = best_arms(linear.terms.arm_effects(linear.coefficients, sample.exog), maximize)
    return (
        float(np.mean(chosen != linearly)),
        np.percentile(effects[:, 1:] - effects[:, :1], PERCENTILES, axis=0).T,
        np.bincount(chosen, minlength=sample.n_arms) / sample.n,
    )
