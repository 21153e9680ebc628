"""What summaries say about a fit, as plain data with no patient's row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.digests import Digests
from sdlearn.data.samples.records import Data, Region
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.exceptions import Concern
from sdlearn.facts import Fact, Topic
from sdlearn.inference.diagnostics import concerns
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.report import header, wording
from sdlearn.report.footnote import footnote
from sdlearn.report.style import Style

_CROSS_VALIDATED = (
    "Each fold evaluates a rule relearned on the folds before it, so the first rows only serve to "
    "learn. The target is the mean performance of those rules. They saw fewer rows than the final "
    "one, which is likely to do better."
)


@dataclass(frozen=True, eq=False)
class Overview:
    """The header and the warnings of a fit's summary.

    `candidates` has the scores of each nuisance function that was learned. In the `regions`
    nobody had some arm.
    """

    method: str
    n_rows: int
    weighted: bool
    facts: list[Fact]
    concerns: list[Concern]
    candidates: dict[str, CandidateScores]
    digests: Digests | None = None
    n_imputations: int = 1
    regions: tuple[Region, ...] = ()

    @classmethod
    def of(cls, data: Data, fit: Fit, design: StudyDesign) -> Overview:
        scores = {
            "propensity": fit.nuisance.propensity.scores,
            "main_effect": fit.nuisance.main_effect_scores,
            "variance": fit.nuisance.variance_scores,
        }
        learned = {name: one for name, one in scores.items() if one is not None}
        facts = header.fit_facts(data, fit)
        return cls(
            fit.method,
            fit.sample.n,
            fit.weighted,
            facts,
            concerns(data, fit, design),
            learned,
            Digests.of(data),
            regions=data.regions,
        )

    def adaptive(self, data: Data, fit: Fit, design: StudyDesign) -> Overview:
        """For the adaptive estimate, which the warnings about the weights do not concern."""
        method = f"Adaptive {self.method}"
        steps = "the unweighted fit, moved towards the weighted one as far as the data allow"
        return replace(
            self,
            method=method,
            facts=[(Topic.METHOD, f"{method}: {steps}"), *self.facts[1:]],
            concerns=concerns(data, fit.unweighted, design),
        )

    def header(self, yname: str | None, maximize: bool, style: Style) -> list[Fact]:
        return header.shown(self.facts, yname, maximize, style)

    @property
    def footnote(self) -> str:
        return footnote(self.facts, [message for message, _ in self.concerns])

    def notes(self, style: Style) -> list[str]:
        """Every style prints the concerns, which say that the estimates may be wrong."""
        fitting = [] if style.journal else wording.unweighted_notes(self.candidates)
        return [*(message for message, _ in self.concerns), *fitting]


@dataclass(frozen=True, eq=False)
class Caption:
    """The words around a table of estimates: its header, its notes and the outcome's name.

    If `is_derived`, that names what is averaged, such as event-free time, and not the column.
    """

    facts: list[Fact]
    notes: list[str]
    outcome: str
    treatment: str | None = None
    maximize: bool | None = None
    is_derived: bool = False

    @classmethod
    def of_held_out(cls, held_out: HeldOutPredictions, costs: Array | None = None) -> Caption:
        data, scores, settings = held_out.data, held_out.scores, held_out.settings
        folds = (
            f"{held_out.evaluated.sum()} rows, by sequential {held_out.fold.max() + 1}-fold "
            "cross-validation"
        )
        kind = settings.outcome
        arms = wording.arm_names(scores.sample.arms, data.layout.treatment_name)
        of_outcome = kind.facts(scores.sample, arms)
        facts = [
            *header.sample_facts(data, settings),
            *(fact for fact in of_outcome if fact[0] not in (Topic.NUISANCE, Topic.VARIANCE)),
            (Topic.EVALUATED_ON, folds if held_out.cross_validated else "new data"),
            (Topic.ASSIGNMENT, header.assignment(data, scores.propensity.scores)),
            adjusted_for(scores.sample),
        ]
        if costs is not None:
            charged = ", ".join(
                f"{cost:g} for {arm}" for arm, cost in zip(arms[1:], costs[1:], strict=True)
            )
            facts.append(
                (
                    Topic.NET_OF,
                    f"the threshold, which every rule and arm pays per patient: {charged}",
                )
            )
        notes = [_CROSS_VALIDATED] if held_out.cross_validated else []
        notes += [text for text, _ in held_out.concerns]
        outcome = kind.response_name or data.layout.outcome_name
        return cls(
            facts,
            notes,
            outcome,
            data.layout.treatment_name,
            settings.maximize,
            bool(kind.response_name),
        )

    @property
    def footnote(self) -> str:
        return footnote(self.facts, [one for one in self.notes if one != _CROSS_VALIDATED])

    def outcome_label(self, yname: str | None) -> str:
        label = wording.outcome_label(self.outcome, yname)
        return label if yname is None or not self.is_derived else f"{self.outcome} ({label})"

    def header(self, yname: str | None, style: Style) -> list[Fact]:
        return header.shown(self.facts, yname, self.maximize is not False, style)

    def arm_names(self, arms: Sequence[object]) -> list[str]:
        if self.treatment is None:
            return [str(arm) for arm in arms]
        return wording.arm_names(arms, self.treatment)
