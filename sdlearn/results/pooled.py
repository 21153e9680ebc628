"""Fits on multiply imputed data, as one set of results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sdlearn.analysis.effects import EffectsRecord
from sdlearn.analysis.pooled import (
    NEEDS_ROWS,
    PooledRule,
    changes_of_columns,
    pooled_intervals,
    pooled_record,
)
from sdlearn.facts import Fact
from sdlearn.inference.pooling import PooledEstimate
from sdlearn.options import Array
from sdlearn.report.style import Style
from sdlearn.results.coefficients import model_with_names
from sdlearn.results.contrast import ContrastRecord, ContrastResults
from sdlearn.results.effects import AverageEffectResults
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.rule import RuleResults
from sdlearn.results.saving import from_state, record_of, state_of
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.trial import TrialResults
from sdlearn.results.unpenalised import SDLearningResults
from sdlearn.results.unsupported import Refused, unsupported


def pool_tables(parts: Sequence[EffectsRecord]) -> Any:
    """Average effects, or subgroup effects."""
    record = pooled_record(parts)
    return AverageEffectResults(record) if record.subgroups is None else SubgroupResults(record)


class PooledResults(InferentialResults):
    """What `sdlearn.pool` returns for fitted rules.

    Its tables, contrasts, tests and predictions are those of `SDLearningResults`, by Rubin's
    rules. What needs one set of rows, such as ``value`` and the diagnostic plots, is absent.

    Attributes
    ----------
    params : Series or ndarray
        The mean of the imputations' coefficients.
    n_imputations : int
        How many fits were pooled.
    """

    _kind = "pooled"
    adaptive = unsupported("adaptive", "Use sdlearn.pool([one.adaptive for one in fits]).")
    plot_visits = unsupported("plot_visits", "Use average_effect(at=...) for each visit.")
    sample_size = unsupported("sample_size", "Use one fit with dropout='auto'.")

    def __init__(self, parts: Sequence[InferentialResults], changes: Sequence[Array]) -> None:
        intervals = pooled_intervals([record_of(part).intervals for part in parts], changes)
        layout, names = intervals.analysis.layout, intervals.analysis.terms.coefficient_names
        super().__init__(
            intervals,
            model_with_names(layout, names, labelled=layout.labelled_output),
            PooledRule.with_intervals(intervals, parts=list(map(record_of, parts))),
        )
        self._parts, self._changes, self.n_imputations = list(parts), list(changes), len(parts)

    def _state(self) -> dict[str, Any]:
        return {"imputations": [state_of(part) for part in self._parts], "changes": self._changes}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        parts = [from_state(one) for one in state["imputations"]]
        return cls(parts, state["changes"])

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


for _name in {*dir(TrialResults), "plot_coefficients", "plot_effect"} - {
    *dir(RuleResults),
    "plot_visits",
    "sample_size",
}:
    setattr(
        PooledResults, _name, Refused(getattr(SDLearningResults, _name), f"{_name} {NEEDS_ROWS}")
    )


def pool_fits(parts: Sequence[InferentialResults]) -> Any:
    changes = changes_of_columns([record_of(part).intervals for part in parts])
    return PooledResults(parts, changes)


def pool_contrasts(records: Sequence[ContrastRecord]) -> Any:
    parts = [one.intervals for one in records]
    intervals = pooled_intervals(parts, changes_of_columns(parts))
    return ContrastResults(ContrastRecord(intervals, records[0].pair))
