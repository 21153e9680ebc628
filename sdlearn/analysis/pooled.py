"""The analyses of several imputations as one, with one header and one set of notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sdlearn.analysis.effects import EffectsRecord, FittedRule, Question
from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.analysis.overview import Overview
from sdlearn.analysis.review import IntervalNotes
from sdlearn.data.samples.digests import imputation_concerns
from sdlearn.data.samples.subgroups import read_subgroups
from sdlearn.evaluation.pooled import pool_effects, pool_subgroups
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact, Topic
from sdlearn.inference.pooling import change_of_columns, learned_constants, pooled_estimate
from sdlearn.options import Array
from sdlearn.report.caption import Caption

NEEDS_ROWS = (
    "needs one set of rows, and pooled results have one for each imputation. They predict and "
    "recommend for data that you pass. For anything else, use one imputation's own results."
)
_RECENTRED = (
    "A term takes its centre or scale from an imputed column. The coefficients are for the first "
    "imputation's."
)


def _counted(notes: Sequence[Sequence[str]]) -> list[str]:
    """Each distinct note once, saying how many imputations had it unless all did."""
    counts = Counter(note for one in notes for note in dict.fromkeys(one))
    return [
        note if count == len(notes) else f"In {count} of {len(notes)} imputations: {note}"
        for note, count in counts.items()
    ]


def _facts(facts: Sequence[Sequence[Fact]]) -> list[Fact]:
    pooled = []
    for topic, text in facts[0]:
        same = all((topic, text) in one for one in facts)
        pooled.append((topic, text if same else f"{text} (in the first imputation)"))
        if topic == Topic.ROWS:
            rules = "Rubin's rules, with Barnard-Rubin degrees of freedom"
            pooled.append((Topic.IMPUTATIONS, f"{len(facts)}, pooled by {rules}"))
    return pooled


def _pooled_overview(parts: Sequence[Overview]) -> Overview:
    categories = {message: category for part in parts for message, category in part.concerns}
    messages = _counted([[message for message, _ in part.concerns] for part in parts])
    concerns = list(zip(messages, categories.values(), strict=True))
    concerns += imputation_concerns([part.digests for part in parts])
    facts = _facts([part.facts for part in parts])
    return replace(
        parts[0], facts=facts, concerns=concerns, candidates={}, n_imputations=len(parts)
    )


def _pooled_caption(parts: Sequence[Caption]) -> Caption:
    cautions = _counted([part.cautions for part in parts])
    cautions += [text for text, _ in imputation_concerns([part.digests for part in parts])]
    facts = _facts([part.facts for part in parts])
    return replace(parts[0], facts=facts, cautions=cautions, n_imputations=len(parts))


class _PooledAnalysis(Analysis):
    """The first imputation's formula and terms, and none of its rows."""

    def __init__(self, parts: Sequence[Analysis]) -> None:
        self._first = first = parts[0]
        super().__init__(first.layout, first.terms, first.outcome, first.maximize, None)
        self.formula_fault, self.trial_fault = first.formula_fault, first.trial_fault
        self.overview = _pooled_overview([part.overview for part in parts])
        self.average = None  # type: ignore[assignment]

    @property
    def is_risk(self) -> bool:
        return self._first.is_risk

    def _needed_rows(self) -> Any:
        raise InputError(f"This {NEEDS_ROWS}")


def changes_of_columns(parts: Sequence[Intervals]) -> list[Array]:
    first = parts[0].analysis
    sample, width = first.data.sample if first.has_rows else None, len(first.terms.names)
    return [change_of_columns(first.layout, sample, one.analysis.layout, width) for one in parts]


def pooled_intervals(parts: Sequence[Intervals], changes: Sequence[Array]) -> Intervals:
    analyses, nulls = [one.analysis for one in parts], [p.under_null for p in parts if p.under_null]
    terms = [one.terms for one in analyses]
    intervals = replace(
        parts[0],
        analysis=_PooledAnalysis(analyses),
        estimate=pooled_estimate([part.estimate for part in parts], terms, changes),
        under_null=pooled_estimate(nulls, terms, changes) if len(nulls) == len(parts) else None,
    )
    notes = [_RECENTRED] * (len({learned_constants(one.layout) for one in analyses}) > 1)
    notes += _counted([part.review.notes for part in parts])
    rule_notes = _counted([part.review.rule_notes for part in parts])
    intervals.review = IntervalNotes(notes, rule_notes=tuple(rule_notes))
    return intervals


def pooled_record(parts: Sequence[EffectsRecord]) -> EffectsRecord:
    caption = _pooled_caption([part.caption for part in parts])
    if parts[0].subgroups is not None:
        subgroups = pool_subgroups([part.subgroups for part in parts if part.subgroups])
        return EffectsRecord(subgroups.overall, caption, subgroups)
    competing = [part.competing for part in parts if part.competing]
    return EffectsRecord(
        pool_effects([part.effects for part in parts]),
        caption,
        hypotheses=parts[0].hypotheses,
        competing=pool_effects(competing) if competing else None,
    )


@dataclass(frozen=True, eq=False)
class PooledRule(FittedRule):
    """Its effects are those of the `parts`, pooled."""

    parts: Sequence[FittedRule] = ()

    def average(self, asked: Question) -> EffectsRecord:
        return pooled_record([part.average(asked) for part in self.parts])

    def subgroups_by(self, by: Any, asked: Question, joint: bool, shrink: bool) -> EffectsRecord:
        """A name takes each imputation's own values, and all are cut at the same tertiles."""
        if shrink:
            raise InputError(
                "shrink does not combine with pool. Use it on one imputation's results."
            )
        partitions = read_subgroups([one.analysis.data for one in self.parts], by)
        pairs = zip(self.parts, partitions, strict=True)
        return pooled_record([one.subgroups(levels, asked, joint) for one, levels in pairs])
