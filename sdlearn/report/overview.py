"""What summaries say about a fit, as plain data with no patient's row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sdlearn.data.digests import Digests
from sdlearn.data.reading import Data
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.inference.diagnostics import Concern, concerns
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.report import header, wording
from sdlearn.report.style import Fact, Style

_CROSS_VALIDATED = (
    "Each fold is judged by a rule relearned on the folds before it, so the first rows only serve "
    "to learn. The target is the mean performance of those rules. They saw fewer rows than the "
    "final one, which is likely to do better."
)


@dataclass(frozen=True, eq=False)
class Overview:
    """`candidates` has the scores of each nuisance function that was learned."""

    method: str
    n_rows: int
    weighted: bool
    facts: list[Fact]
    concerns: list[Concern]
    candidates: dict[str, CandidateScores]
    digests: Digests | None = None

    @classmethod
    def of(cls, data: Data, fit: Fit, clusters: Array | None = None) -> Overview:
        """`clusters` are those of the covariance, where they are not the model's."""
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
            concerns(data, fit, clusters),
            learned,
            Digests.of(data),
        )

    def header(self, name: str, yname: str | None, style: Style) -> list[Fact]:
        return header.shown(self.facts, name, yname, style)

    def notes(self, style: Style) -> list[str]:
        """Every style prints the concerns, which say that the estimates may be wrong."""
        fitting = [] if style.journal else wording.unweighted_notes(self.candidates)
        return [*(message for message, _ in self.concerns), *fitting]


@dataclass(frozen=True, eq=False)
class Caption:
    """The words around a table of estimates: its header, its notes and the outcome's name."""

    facts: list[Fact]
    notes: list[str]
    outcome: str
    treatment: str | None = None
    maximize: bool | None = None

    @classmethod
    def of_held_out(cls, held_out: HeldOutPredictions) -> Caption:
        data, scores, settings = held_out.data, held_out.scores, held_out.settings
        folds = (
            f"{held_out.judged.sum()} rows, by sequential {held_out.fold.max() + 1}-fold "
            "cross-validation"
        )
        kind = settings.outcome
        arms = wording.arm_names(scores.sample.arms, data.layout.treatment_name)
        of_outcome = kind.facts(scores.sample, arms)
        facts = [
            *header.sample_facts(data, settings.maximize),
            *(fact for fact in of_outcome if fact[0] not in (header.NUISANCE, "Variance")),
            ("Judged on", folds if held_out.cross_validated else "new data"),
            ("Assignment", header.assignment(data, scores.propensity.scores)),
        ]
        notes = [_CROSS_VALIDATED] * held_out.cross_validated
        notes += [text for text, _ in held_out.concerns]
        outcome = kind.response_name or data.layout.outcome_name
        return cls(facts, notes, outcome, data.layout.treatment_name, settings.maximize)

    @property
    def _column(self) -> str:
        """The outcome's own name, which for a time to an event is not what is averaged."""
        return dict(self.facts)["Outcome"].rpartition(" (")[0]

    def outcome_label(self, yname: str | None) -> str:
        label = wording.outcome_label(self.outcome, yname)
        return (
            label if yname is None or self.outcome == self._column else f"{self.outcome} ({label})"
        )

    def header(self, yname: str | None, style: Style) -> list[Fact]:
        return header.shown(self.facts, self._column, yname, style)

    def arm_names(self, arms: Sequence[object]) -> list[str]:
        if self.treatment is None:
            return [str(arm) for arm in arms]
        return wording.arm_names(arms, self.treatment)
