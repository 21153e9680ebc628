"""What a summary says about the intervals of one estimate, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.inference import advice
from sdlearn.inference.covariance import sandwich_estimate
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.few_clusters import one_cluster_decides
from sdlearn.inference.heterogeneity import heterogeneity_estimate
from sdlearn.inference.linearity import linearity_advice
from sdlearn.inference.weighting import assess_weighting, precision_advice
from sdlearn.options import Array
from sdlearn.report import header, wording

_LEVEL = 0.05


def covariance_warnings(fit: Fit, estimate: Estimate, design: StudyDesign) -> list[str]:
    """The notes that must not wait for a summary."""
    if design.groups is not None:
        return [advice.ONE_CLUSTER] if one_cluster_decides(fit.least_squares, design.groups) else []
    if estimate.cov_type != "asymptotic" or fit.sample.design.groups is not None:
        return []
    comparison = advice.Comparison.of(fit, estimate, fit.terms.against_reference())
    return advice.sandwich_advice(fit, estimate, comparison)


def _unweighted_test(fit: Fit, tested: Estimate, design: StudyDesign) -> str | None:
    functionals = fit.terms.modifier_functionals(np.ones(len(tested.coefficients), dtype=bool))
    if not fit.has_variance_model or not len(functionals):
        return None
    try:
        estimate = sandwich_estimate(fit.unweighted.least_squares, design)
        estimate = heterogeneity_estimate(fit.unweighted, estimate, design) or estimate
        ours, theirs = tested.joint_test(functionals), estimate.joint_test(functionals)
    except InputError:
        return None
    if (ours.pvalue < _LEVEL) == (theirs.pvalue < _LEVEL):
        return None
    return f"{header.joint_test(theirs)} (without the variance weights)"


@dataclass(frozen=True, eq=False)
class Review:
    """What a summary says about one covariance.

    `precision` is against the unweighted fit, where there is one to compare with. `unweighted_test`
    is that fit's test of heterogeneity, if it leads to the other conclusion. `rule_notes` go
    with any decision that is made from the coefficients.
    """

    notes: list[str]
    precision: float | None = None
    facts: tuple[Fact, ...] = ()
    unweighted_test: str | None = None
    rule_notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        fit: Fit,
        estimate: Estimate,
        reported: Array,
        design: StudyDesign,
        under_null: Estimate | None,
    ) -> Review:
        functionals = fit.terms.against_reference(reported)
        notes = advice.covariance_advice(fit, estimate, len(functionals))
        if fit.penalty is not None:
            return cls(notes)
        weighting = assess_weighting(fit, fit.sample.design if design.groups is None else design)
        notes = linearity_advice(fit, estimate.n_clusters) + notes
        notes += precision_advice(fit) + covariance_warnings(fit, estimate, design)
        facts: tuple[Fact, ...] = (
            ("Sandwich", advice.Comparison.of(fit, estimate, functionals).text),
        )
        if fit.sample.design.sample_weight is not None:  # U₀⁻¹ is then nothing to compare with
            facts = ()
        moved = []
        if weighting.moves_the_target:
            moved = [wording.moved_target(proportional=weighting.is_proportional)]
        other = _unweighted_test(fit, under_null or estimate, design)
        return cls(
            moved + notes,
            weighting.precision,
            facts,
            other,
            tuple(one + wording.FOR_DECISIONS for one in moved),
        )
