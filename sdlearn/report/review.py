"""What a summary says about the intervals of one estimate, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from sdlearn.estimation.fit import Fit
from sdlearn.inference.diagnostics import covariance_advice
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.linearity import linearity_advice
from sdlearn.inference.weighting import assess_weighting
from sdlearn.options import Array
from sdlearn.report import wording


@dataclass(frozen=True, eq=False)
class Review:
    """`precision` is against the unweighted fit, where there is one to compare with."""

    notes: list[str]
    precision: float | None = None
    facts: tuple[wording.Fact, ...] = ()

    @classmethod
    def of(cls, fit: Fit, estimate: Estimate, reported: Array) -> Review:
        advice = covariance_advice(fit, estimate, fit.terms.against_reference(reported))
        if fit.penalty is not None:
            return cls(advice)
        weighting = assess_weighting(fit)
        advice = linearity_advice(fit, estimate.n_clusters) + advice
        return cls(
            [wording.MOVED_TARGET] * weighting.moves_the_target + advice, weighting.precision
        )
