"""When not to trust a fit: warnings about assignment and bias."""

from __future__ import annotations

import numpy as np
from scipy import stats

from sdlearn.data.sample import Sample, standardise
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import BiasWarning, Concern, PropensityWarning
from sdlearn.inference.correlated import correlation_concerns
from sdlearn.inference.covariance import cluster_sums
from sdlearn.nuisance.propensity import CLIP, Propensity
from sdlearn.options import Array

_CLEAR_EVIDENCE = 0.001


def _arm_is_predictable(sample: Sample, columns: Array, propensity: Array) -> bool:
    """Whether the arm, given its stated probabilities, still goes with any of the columns."""
    if not columns.shape[1]:
        return False
    surprise = np.eye(sample.n_arms)[sample.arm] - propensity
    if sample.groups is None:
        variances = (propensity * (1 - propensity)).T @ columns**2
        variances = np.maximum(variances, (surprise**2).T @ columns**2)
    else:
        sums = (cluster_sums(one[:, None] * columns, sample.groups) for one in surprise.T)
        variances = np.array([(one**2).sum(axis=0) for one in sums])
    # A column that is balanced in every cluster leaves only rounding noise, over rounding noise.
    rounding = 1e-16 * (surprise**2).T @ columns**2 if sample.groups is not None else 0.0
    z = abs(surprise.T @ columns) / np.sqrt(variances + rounding + 1e-300)
    tests = z.size if sample.n_arms > 2 else z.size / 2
    return bool(2 * stats.norm.sf(z.max()) * tests < _CLEAR_EVIDENCE)


def assignment_concerns(sample: Sample, assignment: Propensity) -> list[Concern]:
    propensity, scores = assignment.by_arm, assignment.scores
    messages = []
    if scores is not None and scores.n_floored:
        messages.append(
            f"Estimated propensities were clipped at {CLIP} in {scores.n_floored} row(s). The "
            "arms overlap poorly there: see plot_overlap()."
        )
    if sample.propensity.known is not None:
        extreme = np.count_nonzero((propensity < CLIP).any(axis=1))
        if extreme:
            messages.append(
                f"Known propensities are below {CLIP} in {extreme} row(s). They are used as "
                "given, not clipped, so a few rows may carry great weight."
            )
        if _arm_is_predictable(sample, np.ones((sample.n, 1)), propensity):
            shares = zip(sample.arms, propensity.mean(0), sample.arm_sizes / sample.n, strict=True)
            gaps = "; ".join(
                f"{a}: {given:.2f} given, {seen:.2f} seen" for a, given, seen in shares
            )
            hint = f" One number or column means the probability of {sample.arms[1]!r}."
            messages.append(
                f"The given propensities disagree with the observed shares ({gaps})."
                + (hint if sample.n_arms == 2 else "")
            )
    if sample.propensity.absent and _arm_is_predictable(sample, sample.covariates, propensity):
        messages.append(
            "propensity=None assumes a randomised trial, but the covariates clearly predict the "
            "arm. Give the known probabilities, or estimate them with propensity='auto'."
        )
    return [(message, PropensityWarning) for message in messages]


def _spread_differs_by_arm(fit: Fit) -> bool:
    sizes = standardise(abs(fit.regression.whitened_residuals(fit.coefficients))[:, None])
    return _arm_is_predictable(fit.sample, sizes, fit.nuisance.propensity.by_arm)


def bias_concerns(fit: Fit) -> list[Concern]:
    sample, variance = fit.sample, fit.nuisance.variance
    if variance is None:
        return []
    propensity, messages = fit.nuisance.propensity.by_arm, []
    same_in_all_arms = np.allclose(variance / variance[:, :1], 1)
    is_vector = sample.variance.known is not None and same_in_all_arms
    if is_vector and _arm_is_predictable(sample, standardise(np.log(variance[:, :1])), propensity):
        messages.append(
            "The known variance is taken to hold for every arm, but it clearly depends on the "
            "arm received, which can bias the estimates. Give an n×K table of variances."
        )
    if fit.settings.scheme == "published":
        equal = np.full_like(propensity, 1 / sample.n_arms)
        causes = []
        if _arm_is_predictable(sample, np.ones((sample.n, 1)), equal) or (
            sample.propensity.known is not None and abs(propensity - equal).mean() > 0.005
        ):
            causes.append("allocation is unequal")
        if _arm_is_predictable(
            sample, sample.covariates, np.tile(propensity.mean(0), (sample.n, 1))
        ):
            causes.append("assignment depends on the covariates")
        if not same_in_all_arms:
            causes.append("the variance weights differ by arm")
        elif _spread_differs_by_arm(fit):
            causes.append("the residual variance differs by arm")
        if causes:
            messages.append(
                f"The published scheme can be biased here, as {' and '.join(causes)}: it assumes "
                "equal allocation and the same variance in every arm. Use scheme='efficient'."
            )
    return [(message, BiasWarning) for message in messages]


def concerns(fit: Fit) -> list[Concern]:
    return [
        *assignment_concerns(fit.sample, fit.nuisance.propensity),
        *bias_concerns(fit),
        *correlation_concerns(fit),
        *fit.settings.outcome.concerns(fit.sample),
    ]
