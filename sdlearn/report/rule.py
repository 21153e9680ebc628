"""A rule in words, and the tables that go with it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sdlearn.evaluation.profile import Trait
from sdlearn.evaluation.statement import Case, LinearScore, rounded
from sdlearn.evaluation.tree_search import Tree
from sdlearn.facts import Fact
from sdlearn.options import Array
from sdlearn.outcomes.measures import Measure
from sdlearn.report import wording
from sdlearn.report.decisions import tree_sentences
from sdlearn.report.labels import factors_of, relabelled
from sdlearn.report.numbers import level_text, levels_text
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

_MOST_TERMS_IN_WORDS = 6
_LEVEL = re.compile(r"(?:C\((\w+)[^\[]*\)|(\w+))\[(?:T\.)?([^\]]*)\]")
_LACKING = re.compile(r"(\w+)\.is(?:na|null)\(\)\[T\.True\]")
_CODED = re.compile(r"C\(.*\b(Sum|Poly|Helmert|Diff)\b")


def brief(value: float, error: float | None, style: Style) -> str:
    """With a journal's decimals."""
    return Style(digits=style.digits, journal=True).number(value, error)


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}"


@dataclass(frozen=True, eq=False)
class StatedRule:
    """A rule as it is told. `counts` are of the patients sent to each arm, where rows are held.

    `unclear` is the share for whom the data do not separate the arms. If `is_net`, each score is
    net of what its arm must pass.
    """

    arms: tuple[Any, ...]
    treatment: str
    outcome: str
    maximize: bool
    measure: Measure
    facts: list[Fact]
    cautions: list[str]
    score: LinearScore | None
    cases: tuple[Case, ...] = ()
    counts: Array | None = None
    traits: tuple[Trait, ...] = ()
    unclear: float | None = None
    tree: Tree | None = None
    leaf_shares: Array | None = None
    is_net: bool = False

    @property
    def arm_names(self) -> list[str]:
        return wording.arm_names(self.arms, self.treatment)

    @property
    def only_arm(self) -> int | None:
        """The arm that everyone gets, if there is one."""
        if self.counts is not None:
            return int(self.counts.argmax()) if np.count_nonzero(self.counts) == 1 else None
        if self.score is not None and not self.score.names:
            return int((np.append(0, self.score.constant) * (1 if self.maximize else -1)).argmax())
        return None

    @property
    def names(self) -> list[str]:
        """What `xname` can relabel."""
        columns = self.score.names if self.score else ()
        return list(dict.fromkeys([*(one.name for one in self.traits), *columns]))


@dataclass(frozen=True, eq=False)
class RuleText:
    """A stated rule as sentences and tables, with the user's labels."""

    rule: StatedRule
    labels: Mapping[str, str]

    @classmethod
    def of(cls, rule: StatedRule, xname: Any) -> RuleText:
        labels = relabelled(rule.names, rule.names, xname)
        pairs = zip(rule.names, labels, strict=True)
        return cls(rule, {name: label for name, label in pairs if name != label})

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def column(self, name: str) -> str:
        """A level's indicator reads "[sex = m]"."""
        if name in self.labels or _CODED.search(name):
            return self.label(name)
        if lacking := _LACKING.fullmatch(name):
            return f"[{self.label(lacking[1])} = missing]"
        parts = factors_of(name)
        levels = [_LEVEL.fullmatch(part) for part in parts]
        return " × ".join(
            f"[{self.label(one[1] or one[2])} = {one[3]}]"
            if one and (one[1] or "[T." in part or not one[3].isdigit())
            else self.label(part)
            for part, one in zip(parts, levels, strict=True)
        )

    def _case(self, case: Case) -> str:
        arms, cuts = [self.rule.arm_names[k] for k in case.arms], list(map(_number, case.cuts))
        name = self.label(case.covariate or "")
        if not cuts:
            text = f"give {arms[0]}"
        elif len(cuts) == 1:
            # The sentence leads with the arm that is not the reference.
            first, sign, other = (0, "≤", 1) if case.arms[1] == 0 else (1, ">", 0)
            text = f"give {arms[first]} if {name} {sign} {cuts[0]}; otherwise give {arms[other]}"
        else:
            between = [f"{low} < {name} ≤ {high}" for low, high in pairwise(cuts)]
            stretches = [f"{name} ≤ {cuts[0]}", *between, f"{name} > {cuts[-1]}"]
            text = "give " + "; ".join(f"{a} if {s}" for a, s in zip(arms, stretches, strict=True))
        levels = levels_text((self.label(name), level) for name, level in case.levels)
        return f"For {levels}, {text}." if levels else f"G{text[1:]}."

    def _threshold(self, score: LinearScore) -> str:
        """For two arms. The sum leads with a positive weight, so that it reads naturally."""
        weights = rounded(score.weights[:, 0], score.digits)
        flip = -1 if weights[0] < 0 else 1
        sign = ">" if (flip > 0) == self.rule.maximize else "<"
        cut = _number(-flip * float(rounded(score.constant[0], score.digits)))
        reference, other = self.rule.arm_names
        if len(weights) > _MOST_TERMS_IN_WORDS:
            side = "above" if self.rule.maximize else "below"
            return f"Give {other} if its score is {side} 0; otherwise give {reference}."
        total = " ".join(
            f"{'-' if flip * weight < 0 else '+'} {_number(abs(weight))} × {self.column(name)}"
            for name, weight in zip(score.names, weights, strict=True)
        )
        return f"Give {other} if {total[2:]} {sign} {cut}; otherwise give {reference}."

    def sentences(self) -> list[str]:
        rule = self.rule
        if rule.only_arm is not None:
            who = "" if rule.counts is None else f" All {rule.counts.sum()} rows fitted get it."
            return [f"Everyone gets the same arm: give {rule.arm_names[rule.only_arm]}.{who}"]
        if rule.tree is not None:
            return tree_sentences(rule.tree, rule.arm_names, self.labels)
        if rule.cases:
            return [self._case(case) for case in rule.cases]
        if rule.score is None:
            return [
                "Give the arm with the best predicted "
                f"outcome{', net of what it must pass' if rule.is_net else ''}. This rule is not "
                "linear, and has no short form: use recommend() to apply it, and plot_effect() to "
                "see it."
            ]
        if len(rule.arms) == 2:
            return [self._threshold(rule.score)]
        return [f"Give the arm with the {'highest' if rule.maximize else 'lowest'} score."]

    def score_table(self, style: Style) -> list[Table]:
        score, arms = self.rule.score, self.rule.arm_names
        if score is None:
            return []
        values = np.vstack([score.constant, score.weights])
        labels = ["Constant", *map(self.column, score.names)]

        def text(value: float) -> str:
            if style.digits is not None:
                return style.number(value)
            return _number(float(rounded(value, score.digits)))

        rows = [[label, *map(text, row)] for label, row in zip(labels, values, strict=True)]
        title = "Scores: the constant plus each weight times its term"
        return [Table(title, ["", *arms], [[label, "0", *rest] for label, *rest in rows])]

    def patient_table(self, style: Style) -> list[Table]:
        rule, title = self.rule, "Patients by recommended arm"
        return (
            []
            if rule.counts is None
            else [
                patient_table(title, rule.arm_names, rule.counts, rule.traits, self.labels, style)
            ]
        )

    def notes(self, outcome: str) -> Sequence[str]:
        rule, notes = self.rule, []
        if rule.score is not None:
            measure = f"the log of the {rule.measure.name}" if rule.measure.ratio else "the effect"
            notes.append(f"A score estimates {measure} against {rule.arm_names[0]}, for {outcome}.")
            if rule.is_net:
                notes[-1] += " It is net of the gain that the arm must pass."
            if not rule.maximize:
                notes[-1] += " The lowest score wins."
            if any(re.search(r"\[.* = ", self.column(name)) for name in rule.score.names):
                notes[-1] += " A condition in brackets counts 1 if it holds, and otherwise 0."
        if rule.unclear is None and rule.counts is not None:
            notes.append(
                "This fit has no intervals, so it cannot say for whom the arms are separated."
            )
        if rule.counts is None:
            notes.append(
                "These results hold no one set of rows, so the patients are not described."
            )
        notes.append(
            "The rule is an estimate, for patients like those fitted. Whether it does better than "
            "one arm for all is for value() to say."
        )
        return [*notes, *rule.cautions]


def patient_table(
    title: str,
    groups: Sequence[str],
    counts: Array,
    traits: Sequence[Trait],
    labels: Mapping[str, str],
    style: Style,
) -> Table:
    rows = [["Rows, n (%)", *(f"{n} ({100 * n / max(counts.sum(), 1):.1f})" for n in counts)]]
    previous = None
    for trait in traits:
        name, known = labels.get(trait.name, trait.name), ~np.isnan(trait.mean)
        if trait.sd is not None:
            unit = float(np.nanmax(np.append(trait.sd, 0))) / 3
            pairs = zip(trait.mean, trait.sd, strict=True)
            label = f"{name}, mean (SD)"
            cells = [f"{brief(a, unit, style)} ({brief(b, unit, style)})" for a, b in pairs]
        else:
            if trait.name != previous:
                rows.append([f"{name}, n (%)", *[""] * len(counts)])
            label, pairs = f"  {level_text(trait.level)}", zip(counts, trait.mean, strict=True)
            cells = [f"{n * share:.0f} ({100 * share:.1f})" for n, share in pairs]
        rows.append([label, *(cell * bool(ok) for cell, ok in zip(cells, known, strict=True))])
        previous = trait.name if trait.sd is None else None
    return Table(title, ["", *groups], rows)
