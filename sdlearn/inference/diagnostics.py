"""When not to trust a fit: warnings about assignment and bias, and advice on the covariance."""

from __future__ import annotations

import numpy as np
from scipy import stats

from sdlearn.data.sample import Sample, standardise
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import BiasWarning, Concern, PropensityWarning
from sdlearn.inference.covariance import cluster_sums
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.propensity import CLIP, Propensity
from sdlearn.options import Array

_CLEAR_EVIDENCE = 0.001
_ADVICE_LEVEL = 0.02
_NEGLIGIBLE_RATIO = 1.1  # of variances; at most 5% in a standard error
FEW_ROWS_PER_COEFFICIENT = 40
FEW_CLUSTERS = 30
_FEW_EVENTS_PER_COEFFICIENT = 20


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
    z = abs(surprise.T @ columns) / np.sqrt(variances + 1e-300)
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
        *fit.settings.outcome.concerns(fit.sample),
    ]


def _sandwich_disagrees(fit: Fit, estimate: Estimate, functionals: Array) -> bool:
    """Whether any coefficient's HC2 variance is further from the model's than chance allows."""
    fitted = fit.least_squares
    squares = fitted.residuals**2 / np.maximum(1 - fitted.leverage, 1e-10)
    relative_variance = squares.var() / squares.mean() ** 2
    threshold = stats.norm.isf(_ADVICE_LEVEL / 2 / len(functionals))
    for functional, se in zip(functionals, estimate.standard_errors(functionals), strict=True):
        shares = fitted.influence(functional) ** 2
        ratio = shares @ squares / se**2
        spread = np.sqrt(relative_variance * (shares @ shares)) / shares.sum()
        # The cube root of a scaled chi-squared variable is close to normal.
        z = (np.cbrt(ratio) - 1 + spread**2 / 9) / (spread / 3)
        if abs(z) > threshold and not 1 / _NEGLIGIBLE_RATIO < ratio < _NEGLIGIBLE_RATIO:
            return True
    return False


def _rare_event_advice(sample: Sample, n_coefficients: int) -> list[str]:
    """Learned weights favour low-risk rows, among which there may be almost no events."""
    events = sample.n - int(np.unique(sample.outcome, return_counts=True)[1].max())
    is_rare = events <= sample.n / 2 and events < _FEW_EVENTS_PER_COEFFICIENT * n_coefficients
    if not is_rare or not sample.variance.candidates:
        return []
    return [
        f"Only {events} rows differ from the commonest outcome, for {n_coefficients} "
        "coefficient(s). With so few events, learned weights can make intervals too narrow, "
        "whatever the covariance. Fit with variance=None."
    ]


def covariance_advice(fit: Fit, estimate: Estimate, functionals: Array) -> list[str]:
    advice = _rare_event_advice(fit.sample, len(functionals))
    if estimate.n_clusters is not None and estimate.n_clusters < FEW_CLUSTERS:
        advice.append(f"With only {estimate.n_clusters} clusters the intervals may be too narrow.")
    if fit.sample.groups is not None and estimate.cov_type != "cluster":
        advice.append("These standard errors ignore the clusters. Use cov_type='cluster'.")
    if estimate.cov_type == "asymptotic" and fit.solution is None:
        per_coefficient = fit.sample.n // len(estimate.coefficients)
        if per_coefficient < FEW_ROWS_PER_COEFFICIENT:
            advice.append(
                f"With few rows per coefficient ({per_coefficient}) these intervals tend to be "
                "too narrow. Switch to cov_type='sandwich'."
            )
        elif _sandwich_disagrees(fit, estimate, functionals):
            advice.append(
                "The robust standard errors differ from these by more than chance, so the "
                "variance model may be wrong. Switch to cov_type='sandwich'."
            )
    return advice
