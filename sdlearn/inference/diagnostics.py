"""When not to trust a fit: warnings about assignment and bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample, standardise
from sdlearn.estimation.fit import Fit, once_per_fit
from sdlearn.exceptions import BiasWarning, Concern, PropensityWarning
from sdlearn.inference.correlated import correlation_concerns
from sdlearn.inference.overlap import overlap_concerns
from sdlearn.inference.stacking import stacked_trials
from sdlearn.inference.weighted_target import constant_levels, omitted_modifiers
from sdlearn.nuisance.named_clusters import clusters_to_divide, mixes_arms
from sdlearn.nuisance.propensity import Propensity, floors_of
from sdlearn.options import Array

_CLEAR_EVIDENCE = 0.001


def _arm_is_predictable(sample: Sample, columns: Array, propensity: Array) -> bool:
    """Whether the arm, given its stated probabilities, still goes with any of the columns."""
    if not columns.shape[1]:
        return False
    weights = sample.design.weights[:, None]
    surprise = weights * (np.eye(sample.n_arms)[sample.arm] - propensity)
    if sample.design.groups is None:
        variances = (weights**2 * propensity * (1 - propensity)).T @ columns**2
        variances = np.maximum(variances, (surprise**2).T @ columns**2)
    else:
        sums = (sample.design.sums(one[:, None] * columns) for one in surprise.T)
        variances = np.array([(one**2).sum(axis=0) for one in sums])
        # A column balanced in every cluster leaves only rounding noise, over rounding noise.
        variances += 1e-16 * (surprise**2).T @ columns**2
    z = abs(surprise.T @ columns) / np.sqrt(variances + 1e-300)
    tests = z.size if sample.n_arms > 2 else z.size / 2
    return bool(2 * stats.norm.sf(z.max()) * tests < _CLEAR_EVIDENCE)


def _shares_disagree(sample: Sample, propensity: Array) -> bool:
    return _arm_is_predictable(sample, np.ones((sample.n, 1)), propensity)


def known_shares_disagree(sample: Sample) -> bool:
    """As they do when one arm has lost more rows. Sampling weights may follow the arm."""
    known = sample.propensity.known
    unweighted = sample.design.sample_weight is None
    return known is not None and unweighted and _shares_disagree(sample, known)


def _covariates_predict_arm(sample: Sample, propensity: Array) -> bool:
    """One covariate may do so clearly, or many together, as the levels of a centre do."""
    columns = sample.all_covariates
    if _arm_is_predictable(sample, columns, propensity):
        return True
    if sample.design.groups is not None or not 1 < columns.shape[1] < sample.n / 4:
        return False
    surprise = np.eye(sample.n_arms)[sample.arm] - propensity
    if (weights := sample.design.sample_weight) is not None:
        # The weights may follow the arm, so only a sandwich will do.
        parts = (columns * (weights * one)[:, None] for one in surprise.T)
        largest = max(
            np.sum(one @ np.linalg.lstsq(one, np.ones(sample.n), rcond=1e-10)[0]) for one in parts
        )
        return bool(stats.chi2.sf(largest, columns.shape[1]) * sample.n_arms < _CLEAR_EVIDENCE)
    scores = columns.T @ surprise
    slopes, _, rank, _ = np.linalg.lstsq(columns.T @ columns, scores, rcond=1e-10)
    statistic = np.sum(scores * slopes / propensity.mean(axis=0))
    return bool(stats.chi2.sf(statistic, rank * (sample.n_arms - 1)) < _CLEAR_EVIDENCE)


def _allocation_differs_by_cluster(sample: Sample, propensity: Array) -> bool:
    """Pearson's test of each cluster's arms against their probabilities, where arms are mixed."""
    groups, own = sample.design.groups, sample.design.weights
    if groups is None or mixes_arms(sample)[groups].mean() <= 0.5:
        return False
    # Each cluster's weights sum to its effective size.
    weights = own * (np.bincount(groups, own) / np.bincount(groups, own**2))[groups]
    seen = sample.design.sums(weights[:, None] * np.eye(sample.n_arms)[sample.arm])
    expected = sample.design.sums(weights[:, None] * propensity)
    statistic, df = np.sum((seen - expected) ** 2 / expected), len(seen) * (sample.n_arms - 1)
    # Small expected counts give the statistic a longer tail than the chi-squared distribution has.
    extra = np.sum(1 / expected - sample.n_arms / seen.sum(axis=1, keepdims=True))
    scale = 1 + max(extra, 0) / (2 * df)
    return bool(stats.chi2.sf(statistic / scale, df / scale) < _CLEAR_EVIDENCE)


def assignment_concerns(sample: Sample, assignment: Propensity) -> list[Concern]:
    propensity, messages = assignment.by_arm, []
    if sample.propensity.known is not None:
        propensity = sample.propensity.known
        if (extreme := propensity < floors_of(sample)).any():
            messages.append(
                f"Known propensities are below {floors_of(sample)[extreme.any(axis=0)].max():.2g} "
                f"in {extreme.any(axis=1).sum()} row(s). They are used as given, not clipped, so "
                "a few rows may carry great weight."
            )
        if known_shares_disagree(sample):
            shares = zip(sample.arms, propensity.mean(0), sample.arm_sizes / sample.n, strict=True)
            gaps = "; ".join(f"{arm}: {p:.2f} given, {seen:.2f} seen" for arm, p, seen in shares)
            hint = f" One number or column means the probability of {sample.arms[1]!r}."
            messages.append(
                f"The given propensities disagree with the observed shares ({gaps})."
                + (hint if sample.n_arms == 2 else "")
                + " If one arm lost more rows, the coefficients' standard errors may be off: use "
                "dropout='auto', or leave propensity out."
            )
    if not messages and _allocation_differs_by_cluster(sample, assignment.clipped):
        messages.append(
            "The allocation differs between the clusters by more than the propensities allow. If "
            "their outcomes differ too, the effects are biased. Name the cluster in the "
            "propensity, as in propensity='~ C(centre)', or give the known probabilities."
        )
    elif sample.propensity.absent and _covariates_predict_arm(sample, propensity):
        messages.append(
            "propensity=None assumes a randomised trial, but the covariates clearly predict the "
            "arm, so the allocation differs with them. Give the known probabilities, or estimate "
            "them with propensity='auto'."
        )
    if assignment.scores is not None and assignment.scores.unweighted:
        messages.append(
            f"{assignment.scores.selected} cannot take sample_weight, so it learned the propensity "
            "from rows drawn in proportion to their weights. A classifier that takes weights "
            "would be more precise."
        )
    return [(message, PropensityWarning) for message in messages]


def _spread_differs_by_arm(fit: Fit, sample: Sample) -> bool:
    sizes = standardise(abs(fit.regression.whitened_residuals(fit.coefficients))[:, None])
    return _arm_is_predictable(sample, sizes, fit.nuisance.propensity.by_arm)


def bias_concerns(fit: Fit, sample: Sample) -> list[Concern]:
    variance = fit.nuisance.variance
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
        equal, causes = np.full_like(propensity, 1 / sample.n_arms), []
        overall = np.tile(propensity.mean(0), (sample.n, 1))
        by_design = sample.propensity.known is not None and abs(propensity - equal).mean() > 0.005
        if _shares_disagree(sample, equal) or by_design:
            causes.append("allocation is unequal")
        if _arm_is_predictable(sample, sample.covariates, overall):
            causes.append("assignment depends on the covariates")
        if not same_in_all_arms:
            causes.append("the variance weights differ by arm")
        elif _spread_differs_by_arm(fit, sample):
            causes.append("the residual variance differs by arm")
        if causes:
            messages.append(
                f"The published scheme can be biased here, as {' and '.join(causes)}: it assumes "
                "equal allocation and the same variance in every arm. Use scheme='efficient'."
            )
    return [(message, BiasWarning) for message in messages]


def fold_concerns(fit: Fit) -> list[Concern]:
    """Where a model names the clusters, but the folds kept it from learning their levels."""
    sample, groups = fit.sample, fit.sample.design.groups
    if groups is None or not fit.settings.has_own_folds:
        return []
    divided = clusters_to_divide(sample)
    if divided is None or not (sample.main_effect.candidates or sample.propensity.candidates):
        return []
    folds = fit.settings.folds(sample).first().each
    unseen = [np.setdiff1d(groups[fold.test], groups[fold.train]) for fold in folds]
    if 2 * divided[np.concatenate(unseen)].sum() <= divided.sum():
        return []
    message = (
        "A nuisance model names the clusters, but this cv holds each one out whole, so the "
        "adjustment for them is lost. Give cv a number."
    )
    return [(message, BiasWarning)]


@once_per_fit
def design_concerns(fit: Fit, design: StudyDesign) -> list[Concern]:
    sample = replace(fit.sample, design=design)
    return assignment_concerns(sample, fit.nuisance.propensity) + fold_concerns(fit)


def concerns(data: Data, fit: Fit, design: StudyDesign) -> list[Concern]:
    """The `design` has any clusters that were given to the covariance alone."""
    return [
        *overlap_concerns(data, fit.nuisance.propensity),
        *design_concerns(fit, design),
        *bias_concerns(fit, replace(fit.sample, design=design)),
        *correlation_concerns(fit),
        *fit.settings.outcome.concerns(fit.sample),
        *constant_levels(data, fit),
        *omitted_modifiers(data, fit, design),
        *stacked_trials(data, fit, design),
        *data.concerns,
    ]
