"""What a table or a figure says around its numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sdlearn.data.columns.time_units import unit_in
from sdlearn.data.samples.digests import Digests
from sdlearn.evaluation.effects import Effects
from sdlearn.facts import Fact, Topic
from sdlearn.outcomes.measures import Measure
from sdlearn.report import header, wording
from sdlearn.report.footnote import Footnote, footnote

# A measure is named after these quantities, as the risk ratio is.
_NAMING = ("risk", "rate")


@dataclass(frozen=True, eq=False)
class Caption:
    """A header's `facts`, some notes, and the names of what was measured.

    The `preface` says how to read a table, `cautions` cast doubt on it, and the fit's own summary
    repeats the `remarks`. `quantity` is what an arm's mean is, as in "risk"; `described` says so in
    full, with {} for the outcome's name and {unit} for the unit of time. A rate is `per` some unit.
    If `is_derived`, `outcome` names what is averaged, such as event-free time, and not a column.
    With `by_visit`, a cluster is a patient, and `when` says of which visits a table speaks.
    """

    facts: list[Fact]
    cautions: list[str]
    outcome: str
    treatment: str | None
    maximize: bool
    quantity: str = "mean"
    described: str = "mean {}"
    digests: Digests | None = None
    n_imputations: int = 1
    method: str = "aipw"
    target: str = "all"
    is_adjusted: bool = True
    is_derived: bool = False
    by_visit: bool = False
    preface: Sequence[str] = ()
    remarks: Sequence[str] = ()
    when: str = ""
    per: str = ""

    @property
    def notes(self) -> list[str]:
        return [*self.preface, *self.cautions, *self.remarks]

    @property
    def footnote(self) -> Footnote:
        return footnote(self.facts, [*self.cautions, *self.remarks])

    def with_facts(self, *given: Fact, without: Sequence[Topic] = ()) -> Caption:
        """Each in the place of the one on its topic, or else at the end."""
        facts = dict(self.facts) | dict(given)
        return replace(self, facts=[fact for fact in facts.items() if fact[0] not in without])

    @property
    def quantity_with_unit(self) -> str:
        return f"{self.quantity} {self.per}".rstrip()

    def header(self, yname: Any) -> list[Fact]:
        return header.with_outcome(self.facts, yname, self.maximize)

    def description(self, yname: Any) -> str:
        outcome = self.outcome_label(yname)
        unit = unit_in(self.outcome, outcome) or "time"
        text = self.described.replace("{unit}", unit)
        if "{}" in text:
            return f"{text.replace('{}', outcome)} {self.per}".rstrip()
        return text if yname is None else f"{text} ({outcome})"

    def outcome_label(self, yname: Any) -> str:
        label = wording.outcome_label(self.outcome, yname)
        return label if yname is None or not self.is_derived else f"{self.outcome} ({label})"

    def relabelled(self, text: str, yname: Any) -> str:
        """A text that names the outcome, with the user's label for it."""
        before, found, after = text.rpartition(self.outcome)
        return f"{before}{self.outcome_label(yname)}{after}" if found else text

    def arm_names(self, arms: Sequence[Any]) -> list[str]:
        if self.treatment is None:
            return [str(arm) for arm in arms]
        return wording.arm_names(arms, self.treatment)

    def scale(self, effects: Effects) -> Measure:
        name = effects.measure or effects.scale.replace("_", " ")
        if self.quantity in _NAMING and effects.scale in ("difference", "ratio"):
            name = f"{self.quantity} {name}"
        return Measure(name, effects.scale != "difference")

    def label(self, effects: Effects, yname: Any) -> str:
        """Such as "Difference in mean pain"."""
        outcome, measure = self.outcome_label(yname), self.scale(effects).name.capitalize()
        if self.quantity not in _NAMING:
            link = {"difference": "in", "ratio": "of"}.get(effects.scale, "for")
            return f"{measure} {link} {self.description(yname)}{self.when}"
        if "{}" in self.described:
            unit = f", {self.per}" if self.per and effects.scale == "difference" else ""
            return f"{measure} for {outcome}{unit}{self.when}"
        link = "for" if effects.scale == "difference" else "of"
        return f"{measure} {link} {self.description(yname)}{self.when}"
