"""What a summary says about the intervals of one estimate, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from sdlearn.estimation.fit import Fit
from sdlearn.inference import advice
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.few_clusters import one_cluster_decides
from sdlearn.inference.linearity import linearity_advice
from sdlearn.inference.weighting import assess_weighting
from sdlearn.options import Array
from sdlearn.report import wording
from sdlearn.report.style import Fact


def covariance_warnings(fit: Fit, estimate: Estimate, clusters: Array | None) -> list[str]:
    """The notes that must not wait for a summary."""
    if clusters is not None:
        return [advice.ONE_CLUSTER] * one_cluster_decides(fit.least_squares, clusters)
    if estimate.cov_type != "asymptotic" or fit.sample.groups is not None:
        return []
    comparison = advice.Comparison.of(fit, estimate, fit.terms.against_reference())
    return advice.sandwich_advice(fit, estimate, comparison)


@dataclass(frozen=True, eq=False)
class Review:
    """`precision` is against the unweighted fit, where there is one to compare with."""

    notes: list[str]
    precision: float | None = None
    facts: tuple[Fact, ...] = ()

    @classmethod
    def of(cls, fit: Fit, estimate: Estimate, reported: Array, clusters: Array | None) -> Review:
        functionals = fit.terms.against_reference(reported)
        notes = advice.covariance_advice(fit, estimate, len(functionals))
        if fit.penalty is not None:
            return cls(notes)
        weighting = assess_weighting(fit)
        notes = linearity_advice(fit, estimate.n_clusters) + notes
        notes += covariance_warnings(fit, estimate, clusters)
        facts = (("Sandwich", advice.Comparison.of(fit, estimate, functionals).text),)
        causes = [wording.MOVED_TARGET]
        return cls(causes * weighting.moves_the_target + notes, weighting.precision, facts)
