"""One header and one set of notes for the fits of several imputations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sdlearn.data.samples.digests import imputation_concerns
from sdlearn.facts import Fact, Topic
from sdlearn.report.average import EffectsCaption
from sdlearn.report.overview import Overview

RECENTRED = (
    "A term takes its centre or scale from an imputed column. The coefficients are for the first "
    "imputation's."
)


def counted(notes: Sequence[Sequence[str]]) -> list[str]:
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


def pooled_overview(parts: Sequence[Overview]) -> Overview:
    categories = {message: category for part in parts for message, category in part.concerns}
    messages = counted([[message for message, _ in part.concerns] for part in parts])
    concerns = list(zip(messages, categories.values(), strict=True))
    concerns += imputation_concerns([part.digests for part in parts])
    facts = _facts([part.facts for part in parts])
    return replace(
        parts[0], facts=facts, concerns=concerns, candidates={}, n_imputations=len(parts)
    )


def pooled_words(parts: Sequence[EffectsCaption]) -> EffectsCaption:
    cautions = counted([part.cautions for part in parts])
    cautions += [text for text, _ in imputation_concerns([part.digests for part in parts])]
    facts = _facts([part.facts for part in parts])
    return replace(parts[0], facts=facts, cautions=cautions, n_imputations=len(parts))
