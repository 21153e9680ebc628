"""Fits on multiply imputed data, as one set of results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sdlearn.data.samples.subgroups import read_subgroups
from sdlearn.evaluation.pooled import pool_effects, pool_subgroups
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.inference.pooling import (
    PooledEstimate,
    change_of_columns,
    learned_constants,
    pooled_estimate,
)
from sdlearn.options import Array, EffectScale
from sdlearn.report import pooled as words
from sdlearn.report.review import Review
from sdlearn.report.style import Style
from sdlearn.results.analysis import ROW_FREE, Analysis
from sdlearn.results.coefficients import ResultsWrapper, model_with_names
from sdlearn.results.contrast import ContrastRecord, ContrastResults
from sdlearn.results.effects import AverageEffectResults, EffectsRecord
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.intervals import Intervals
from sdlearn.results.saving import from_state, record_of, state_of
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.unsupported import unsupported


class _PooledAnalysis(Analysis):
    """The first imputation's formula and terms, and none of its rows."""

    def __init__(self, parts: Sequence[Analysis]) -> None:
        first = parts[0]
        super().__init__(first.layout, first.terms, first.outcome, first.maximize, None)
        self.formula_fault, self.trial_fault = first.formula_fault, first.trial_fault
        self.overview = words.pooled_overview([part.overview for part in parts])

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ROW_FREE[:-1]} | {"average": None}

    def _needed_rows(self) -> Any:
        raise InputError(
            "This needs one set of rows, and pooled results have one for each imputation. They "
            "predict and recommend for data that you pass. For anything else, use one "
            "imputation's own results."
        )


def _changes(parts: Sequence[Intervals]) -> list[Array]:
    first = parts[0].analysis
    sample, width = first.data.sample if first.has_rows else None, len(first.terms.names)
    return [change_of_columns(first.layout, sample, one.analysis.layout, width) for one in parts]


def _pooled_intervals(parts: Sequence[Intervals], changes: Sequence[Array]) -> Intervals:
    analyses = [part.analysis for part in parts]
    terms, under_null = (
        [one.terms for one in analyses],
        [p.under_null for p in parts if p.under_null],
    )
    intervals = replace(
        parts[0],
        analysis=_PooledAnalysis(analyses),
        estimate=pooled_estimate([part.estimate for part in parts], terms, changes),
        under_null=pooled_estimate(under_null, terms, changes)
        if len(under_null) == len(parts)
        else None,
    )
    notes = words.counted([part.review.notes for part in parts])
    if len({learned_constants(one.layout) for one in analyses}) > 1:
        notes.insert(0, words.RECENTRED)
    rule_notes = words.counted([list(part.review.rule_notes) for part in parts])
    intervals.review = Review(notes, rule_notes=tuple(rule_notes))
    return intervals


def _pooled_record(parts: Sequence[EffectsRecord]) -> EffectsRecord:
    text = words.pooled_words([part.words for part in parts])
    if parts[0].subgroups is not None:
        found = pool_subgroups([part.subgroups for part in parts if part.subgroups])
        return EffectsRecord(found.overall, text, found)
    competing = [part.competing for part in parts if part.competing]
    effects = pool_effects([part.effects for part in parts])
    return EffectsRecord(
        effects,
        text,
        None,
        parts[0].hypotheses,
        None,
        pool_effects(competing) if competing else None,
    )


def pool_tables(parts: Sequence[EffectsRecord]) -> Any:
    """Average effects, or subgroup effects."""
    record = _pooled_record(parts)
    return AverageEffectResults(record) if record.subgroups is None else SubgroupResults(record)


class PooledResults(InferentialResults):
    """What `sdlearn.pool` returns for fitted rules.

    Its tables, contrasts, tests and predictions are those of `SDLearningResults`, by Rubin's
    rules. What needs one set of rows, such as ``value`` and the diagnostic plots, is refused.

    Attributes
    ----------
    params : Series or ndarray
        The mean of the imputations' coefficients.
    n_imputations : int
        How many fits were pooled.
    """

    _kind = "pooled"
    adaptive = unsupported("adaptive", "Use sdlearn.pool([one.adaptive for one in fits]).")

    def __init__(self, parts: Sequence[InferentialResults], changes: Sequence[Array]) -> None:
        intervals = _pooled_intervals([record_of(part).intervals for part in parts], changes)
        layout, names = intervals.analysis.layout, intervals.analysis.terms.coefficient_names
        super().__init__(
            intervals, model_with_names(layout, names, labelled=layout.labelled_output)
        )
        self._parts, self._changes, self.n_imputations = list(parts), list(changes), len(parts)

    def _state(self) -> dict[str, Any]:
        return {"imputations": [state_of(part) for part in self._parts], "changes": self._changes}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        parts = [from_state(one) for one in state["imputations"]]
        return ResultsWrapper(cls(parts, state["changes"]))

    @property
    def missing_information(self) -> pd.DataFrame:
        """By row of `summary_frame`: its ``df``, and ``fmi``, the share of information lost."""
        estimate = self._estimate
        assert isinstance(estimate, PooledEstimate)
        functionals = self._terms.against_reference()
        table = self.summary_frame()[["arm", "versus", "term"]]
        return table.assign(
            df=estimate.df_of(functionals), fmi=estimate.missing_information(functionals)
        )

    def _overall_facts(self, style: Style) -> list[Fact]:
        lost = f"up to {self.missing_information.fmi.max():.0%} of a coefficient's information"
        return super()._overall_facts(style) + ([] if style.journal else [("Missing", lost)])

    def _average(
        self, scale: EffectScale, versus: Any = None, method: str = "aipw", target: str = "all"
    ) -> EffectsRecord:
        return _pooled_record(
            [record_of(part).average(scale, versus, method, target) for part in self._parts]
        )

    def _subgroups(
        self,
        by: Any,
        scale: EffectScale,
        joint: bool,
        versus: Any,
        method: str,
        target: str,
        shrink: bool,
    ) -> EffectsRecord:
        """A name takes each imputation's own values, and all are cut at the same tertiles."""
        if shrink:
            raise InputError(
                "shrink does not combine with pool. Use it on one imputation's results."
            )
        records = list(map(record_of, self._parts))
        pairs = zip(
            records, read_subgroups([one.analysis.data for one in records], by), strict=True
        )
        return _pooled_record(
            [one.subgroups(levels, scale, joint, versus, method, target) for one, levels in pairs]
        )


def pool_fits(parts: Sequence[InferentialResults]) -> Any:
    changes = _changes([record_of(part).intervals for part in parts])
    return ResultsWrapper(PooledResults(parts, changes))


def pool_contrasts(records: Sequence[ContrastRecord]) -> Any:
    parts = [one.intervals for one in records]
    intervals = _pooled_intervals(parts, _changes(parts))
    return ResultsWrapper(ContrastResults(ContrastRecord(intervals, records[0].pair)))
