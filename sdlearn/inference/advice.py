"""Whether the chosen covariance can be trusted on these rows, and what to use if not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.fit import Fit
from sdlearn.inference.correlated import TRUSTS_THE_STRUCTURE
from sdlearn.inference.covariance import (
    CLUSTERED,
    DEFAULT_CLUSTERED,
    CovarianceChoice,
    estimate_from,
    one_row_decides,
    sandwich_estimate,
)
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

# Of standard errors. A 95% interval that is short by the first ratio covers 91%; the second, on
# average over the coefficients, takes a joint test from 5% to about 7.5%.
_TOO_SHORT = 1.15
_TOO_SHORT_ON_AVERAGE = 1.06
_TOO_LONG_ON_AVERAGE = 0.8
FEW_ROWS_PER_COEFFICIENT = 40
FEW_CLUSTERS = {"cluster": 30, "CR2": 12, "CR3": 12}
_FEW_EVENTS_PER_COEFFICIENT = 5


@dataclass(frozen=True, eq=False)
class Comparison:
    """The sandwich against the asymptotic covariance.

    Each standard error of the sandwich over that of U₀⁻¹; None if the sandwich is undefined.
    """

    ratios: Array | None

    @classmethod
    def of(cls, fit: Fit, estimate: Estimate, functionals: Array) -> Comparison:
        fitted, sandwich = fit.least_squares, estimate
        model = estimate_from(fitted, CovarianceChoice("asymptotic"), inverse_variance=fit.weighted)
        if estimate.cov_type == "asymptotic":
            if fit.sample.design.groups is None and one_row_decides(fitted):
                return cls(None)
            sandwich = sandwich_estimate(fitted, fit.sample.design)
        errors = model.standard_errors(functionals)
        return cls(sandwich.standard_errors(functionals) / errors if errors.all() else None)

    @property
    def text(self) -> str:
        if self.ratios is None:
            return "undefined for these rows"
        ends = dict.fromkeys(f"{end:.2f}" for end in (self.ratios.min(), self.ratios.max()))
        return f"standard errors {' to '.join(ends)} times the asymptotic ones"


def sandwich_advice(fit: Fit, estimate: Estimate, comparison: Comparison) -> list[str]:
    """With clusters the remedy is another, and `covariance_advice` gives it."""
    ratios = comparison.ratios
    if estimate.cov_type != "asymptotic" or fit.sample.design.groups is not None or ratios is None:
        return []
    per_coefficient = fit.sample.n // len(estimate.coefficients)
    typical, longest = np.sqrt(np.mean(ratios**2)), ratios.max()
    # The largest of many ratios is large by chance.
    too_short = _TOO_SHORT + 0.03 * max(np.log2(len(ratios) / 8), 0)
    if per_coefficient < FEW_ROWS_PER_COEFFICIENT and longest > _TOO_SHORT_ON_AVERAGE:
        cause = (
            f"With few rows per coefficient ({per_coefficient}) these intervals may be too narrow"
        )
    elif longest > too_short or typical > _TOO_SHORT_ON_AVERAGE:
        cause = (
            f"The sandwich's standard errors are up to {longest:.2f} times these, so the variance "
            "model may be wrong and these intervals too narrow"
        )
    elif typical < _TOO_LONG_ON_AVERAGE and not fit.sample.variance.candidates:
        # A learned variance errs this way only by its floor, which is meant to.
        cause = (
            f"The sandwich's standard errors are about {typical:.2f} times these, so the variance "
            "seems too large and these intervals too wide"
        )
    else:
        return []
    return [f"{cause}. Switch to cov_type='sandwich'."]


def _rare_event_advice(sample: Sample, n_coefficients: int) -> list[str]:
    events = sample.n - int(np.unique(sample.seen_outcome, return_counts=True)[1].max())
    if events > sample.n / 2 or events >= _FEW_EVENTS_PER_COEFFICIENT * n_coefficients:
        return []
    return [
        f"Only {events} rows differ from the commonest outcome, for {n_coefficients} "
        "coefficient(s). With so few events any interval is rough. Use fewer terms if you can."
    ]


def _one_cluster_dominates(sample: Sample) -> bool:
    if (groups := sample.design.groups) is None:
        return False
    largest = [np.bincount(groups[sample.arm == k]).max() for k in range(sample.n_arms)]
    return bool((largest > 2 * sample.arm_sizes / 3).any())


def covariance_advice(fit: Fit, estimate: Estimate, n_coefficients: int) -> list[str]:
    advice, kind = _rare_event_advice(fit.sample, n_coefficients), estimate.cov_type
    better = f" Use cov_type={DEFAULT_CLUSTERED!r}." if fit.penalty is None else ""
    if estimate.n_clusters is not None and estimate.n_clusters < FEW_CLUSTERS[kind]:
        advice.append(
            f"With only {estimate.n_clusters} clusters the intervals may be too narrow."
            + better * (kind == "cluster")
        )
    if kind in CLUSTERED and not fit.regression.mixes_rows and _one_cluster_dominates(fit.sample):
        advice.append(
            "One cluster holds over two thirds of an arm's rows, so these intervals can be far "
            "too narrow. cov_struct='exchangeable' keeps a large cluster from deciding the fit."
        )
    if fit.sample.design.groups is not None and kind not in CLUSTERED:
        ignored = "These standard errors ignore the clusters."
        advice.append((TRUSTS_THE_STRUCTURE if fit.regression.mixes_rows else ignored) + better)
    return advice


ONE_CLUSTER = (
    "One cluster alone decides part of the rule, as when it is the only one with some arm or "
    "level. No cluster sandwich can see that cluster's own noise, so the intervals of those terms "
    "are too narrow. Merge rare levels, or leave the term out."
)
