"""What a summary says about the intervals of one estimate, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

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
class IntervalNotes:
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


@dataclass(frozen=True, eq=False)
class IntervalChecks:
    """Of one `estimate` from a fit, whose `reported` coefficients are shown."""

    fit: Fit
    estimate: Estimate
    reported: Array
    design: StudyDesign

    @cached_property
    def _comparison(self) -> advice.Comparison:
        functionals = self.fit.terms.against_reference(self.reported)
        return advice.Comparison.of(self.fit, self.estimate, functionals)

    @cached_property
    def warnings(self) -> list[str]:
        """The notes that must not wait for a summary."""
        fit, estimate, groups = self.fit, self.estimate, self.design.groups
        if groups is not None and estimate.n_clusters is not None:
            return [advice.ONE_CLUSTER] * one_cluster_decides(fit.least_squares, groups)
        if estimate.cov_type != "asymptotic" or groups is not None:
            return []
        return advice.sandwich_advice(fit, estimate, self._comparison)

    def notes(self, under_null: Estimate | None) -> IntervalNotes:
        fit, estimate, design = self.fit, self.estimate, self.design
        count = len(fit.terms.against_reference(self.reported))
        notes = advice.covariance_advice(fit, estimate, count)
        if fit.penalty is not None:
            return IntervalNotes(notes)
        weighting, moved = assess_weighting(fit, design), []
        if weighting.moves_the_target:
            moved = [wording.moved_target(proportional=weighting.is_proportional)]
        tested = design if estimate.n_clusters else replace(design, groups=None)
        return IntervalNotes(
            moved + linearity_advice(fit, design) + notes + precision_advice(fit) + self.warnings,
            weighting.precision,
            # Under sampling weights U₀⁻¹ is nothing to compare with.
            (("Sandwich", self._comparison.text),) if design.sample_weight is None else (),
            _unweighted_test(fit, under_null or estimate, tested),
            tuple(one + wording.FOR_DECISIONS for one in moved),
        )
