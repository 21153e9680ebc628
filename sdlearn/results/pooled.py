"""Fits on multiply imputed data, as one set of results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.subgroups import read_subgroups
from sdlearn.evaluation.effects import Scale
from sdlearn.evaluation.pooled import pool_effects, pool_subgroups
from sdlearn.exceptions import InputError
from sdlearn.inference.pooling import PooledEstimate, in_other_units
from sdlearn.options import Array
from sdlearn.report import pooled as words
from sdlearn.report.review import Review
from sdlearn.report.style import Fact, Style
from sdlearn.results.analysis import Analysis
from sdlearn.results.coefficients import ResultsWrapper, model_with_names
from sdlearn.results.effects import AverageEffectResults, SubgroupResults
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.intervals import Intervals
from sdlearn.results.saving import from_state, state_of

_SAME_DESIGN = 1e-8


class _PooledAnalysis(Analysis):
    """The first imputation's formula and terms, and none of its rows."""

    def __init__(self, parts: Sequence[Analysis]) -> None:
        first, self._rows = parts[0], None
        self.layout, self.terms = first.layout, first.terms
        self.outcome, self.maximize = first.outcome, first.maximize
        self.formula_fault, self.trial_fault = first.formula_fault, first.trial_fault
        overview = words.pooled_overview([part.overview for part in parts])
        vars(self).update(overview=overview, average=None)

    def _needed_rows(self) -> Any:
        raise InputError(
            "This needs one set of rows, and pooled results have one for each imputation. They "
            "predict and recommend for data that you pass. For anything else, use one "
            "imputation's own results."
        )


def _learned(analysis: Analysis) -> str:
    rule = analysis.layout.rule
    if rule is None:
        return ""
    with np.printoptions(precision=14, threshold=10**6):
        factors = rule.learned()["factors"].values()
        return repr(
            [[one[key] for key in ("levels", "statistics", "transforms")] for one in factors]
        )


def _change_of_columns(first: Analysis, other: Analysis) -> Array:
    """From the coefficients of the `other`'s columns to those of the `first`'s.

    A term such as ``center(x)`` learns its constants from the rows, and so from the imputation.
    """
    if _learned(first) == _learned(other):
        return np.eye(len(first.terms.names))
    if first.has_rows:
        ours, rule = first.data.sample, first.layout.rule
        assert rule is not None and other.layout.rule is not None
        try:
            theirs = other.layout.rule.new_matrix(rule.columns, ours.n)
        except InputError:
            theirs = None
        if theirs is not None:
            change = np.linalg.lstsq(ours.standard_exog, theirs, rcond=None)[0]
            gap = abs(ours.standard_exog @ change - theirs).max(axis=0)
            if (gap <= _SAME_DESIGN * abs(theirs).max(axis=0)).all():
                return np.asarray(ours.scaling.to_original @ change)
    raise InputError(
        "A term of the formula takes its knots, cuts, centre or levels from an imputed column, so "
        "its coefficients mean something else in each imputation. Write the constants out, as in "
        "I(age - 60) or bs(age, knots=[50, 70], lower_bound=18, upper_bound=100)."
    )


def _changes(parts: Sequence[Any]) -> list[Array]:
    return [_change_of_columns(parts[0]._analysis, part._analysis) for part in parts]


def _pooled_intervals(parts: Sequence[Intervals], changes: Sequence[Array]) -> Intervals:
    first, estimates = parts[0].analysis, []
    under_null = []
    to_first = np.linalg.inv(first.terms.scaling.to_original)
    for part, of_columns in zip(parts, changes, strict=True):
        change = np.kron(
            to_first @ of_columns @ part.analysis.terms.scaling.to_original,
            np.eye(first.terms.width),
        )
        estimates.append(in_other_units(part.estimate, change))
        if part.under_null is not None:
            under_null.append(in_other_units(part.under_null, change))
    intervals = replace(
        parts[0],
        analysis=_PooledAnalysis([part.analysis for part in parts]),
        estimate=PooledEstimate.of(estimates),
        under_null=PooledEstimate.of(under_null) if len(under_null) == len(parts) else None,
    )
    notes = words.counted([part.review.notes for part in parts])
    recentred = len({_learned(part.analysis) for part in parts}) > 1
    vars(intervals)["review"] = Review([*[words.RECENTRED] * recentred, *notes])
    return intervals


def pool_averages(parts: Sequence[AverageEffectResults]) -> AverageEffectResults:
    effects = pool_effects([part._effects for part in parts])
    return AverageEffectResults(effects, words.pooled_words([part._words for part in parts]))


def pool_subgroup_results(parts: Sequence[SubgroupResults]) -> SubgroupResults:
    found = pool_subgroups([part._found for part in parts])
    return SubgroupResults(found, words.pooled_words([part._words for part in parts]))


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

    def __init__(self, parts: Sequence[InferentialResults], changes: Sequence[Array]) -> None:
        intervals = _pooled_intervals([part._intervals for part in parts], changes)
        layout, names = intervals.analysis.layout, intervals.analysis.terms.coefficient_names
        super().__init__(
            intervals, model_with_names(layout, names, labelled=layout.labelled_output)
        )
        self._parts, self._changes, self.n_imputations = list(parts), list(changes), len(parts)

    def _state(self) -> dict[str, Any]:
        return {"imputations": [state_of(part) for part in self._parts], "changes": self._changes}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        parts = [from_state(one)._results for one in state["imputations"]]
        return ResultsWrapper(cls(parts, state["changes"]))

    @property
    def missing_information(self) -> pd.DataFrame:
        """By row of `summary_frame`: its ``df``, and ``fmi``, the share of information lost."""
        estimate = self._estimate
        assert isinstance(estimate, PooledEstimate)
        functionals = self._terms.against_reference()
        share, df = estimate.imputed.share(functionals), estimate.df_of(functionals)
        table = self.summary_frame()[["arm", "versus", "term"]]
        return table.assign(df=df, fmi=share + (1 - share) * 2 / (df + 3))

    def _overall_facts(self, style: Style) -> list[Fact]:
        lost = f"up to {self.missing_information.fmi.max():.0%} of a coefficient's information"
        return super()._overall_facts(style) + [("Missing", lost)] * (not style.journal)

    def average_effect(
        self, scale: Scale = "difference", *, versus: Any = None
    ) -> AverageEffectResults:
        """The imputations' average effects, pooled.

        Parameters
        ----------
        scale, versus
            As in `SDLearningResults.average_effect`.

        Returns
        -------
        AverageEffectResults
        """
        return pool_averages([part.average_effect(scale, versus=versus) for part in self._parts])

    def subgroup_effects(
        self, by: Any, scale: Scale = "difference", joint: bool = False, *, versus: Any = None
    ) -> SubgroupResults:
        """The imputations' subgroup effects, pooled.

        Parameters
        ----------
        by, scale, joint, versus
            As in `SDLearningResults.subgroup_effects`. A name takes each imputation's own values,
            and the tertiles are those of all imputations together.

        Returns
        -------
        SubgroupResults
        """
        versions = read_subgroups([part._data for part in self._parts], by)
        return pool_subgroup_results(
            [
                part._subgroups(partitions, scale, joint, versus)
                for part, partitions in zip(self._parts, versions, strict=True)
            ]
        )


def pool_fits(parts: Sequence[InferentialResults]) -> Any:
    return ResultsWrapper(PooledResults(parts, _changes(parts)))


def pool_contrasts(parts: Sequence[Any]) -> Any:
    intervals = _pooled_intervals([part._intervals for part in parts], _changes(parts))
    return ResultsWrapper(type(parts[0])(intervals, *parts[0]._positions))
