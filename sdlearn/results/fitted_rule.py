"""The record behind the results of every fit: its analysis, and the rule that it gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.subgroups import Partition
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation import held_out
from sdlearn.evaluation.baseline import check_baseline
from sdlearn.evaluation.effects import check_scale, compare_arms
from sdlearn.evaluation.policy import BestArm, Policy
from sdlearn.evaluation.subgroups import estimate_subgroups
from sdlearn.exceptions import DesignWarning, warn
from sdlearn.options import Array, EffectScale, check_flag
from sdlearn.results.analysis import Analysis, ModelRecord
from sdlearn.results.effects import EffectsRecord
from sdlearn.results.intervals import Intervals
from sdlearn.results.saving import record_of


@dataclass(frozen=True, eq=False)
class PolicyRecord:
    """A policy, with the analysis whose rows it was learned from and is evaluated on."""

    analysis: Analysis
    policy: Policy

    @cached_property
    def cross_validation(self) -> held_out.HeldOutPredictions:
        analysis = self.analysis
        return held_out.cross_validate(analysis.data, analysis.fit.settings, self.policy)

    def held_out(self, data: Any) -> held_out.HeldOutPredictions:
        """On new rows, or on a model built on them; cross-validated if `data` is None."""
        if data is None:
            return self.cross_validation
        analysis, model = self.analysis, record_of(data)
        analysis.check_formula()
        given = model.data if isinstance(model, ModelRecord) else data
        found = held_out.on_new_data(analysis.data, analysis.fit.settings, self.policy, given)
        own = analysis.outcome.response_name
        if isinstance(model, ModelRecord) and model.settings.outcome.response_name != own:
            warn(
                "The model on the new data has another horizon or estimand. The rule is "
                f"evaluated on its own: the {own or 'outcome as it is'}.",
                DesignWarning,
            )
        for message, category in found.concerns:
            warn(message, category)
        return found

    def final_choice(self) -> Array:
        """The arm that the policy gives each of the fitted rows."""
        return self.policy.recommend(self.analysis.covariates(None))


@dataclass(frozen=True, eq=False)
class FittedRule(PolicyRecord):
    """The policy of a fit itself. `intervals` are those of its coefficients, if they have any."""

    policy: BestArm
    intervals: Intervals | None = None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        coefficients: Array,
        rule_from: Callable[[Fit], tuple[Terms, Array]],
        intervals: Intervals | None = None,
    ) -> FittedRule:
        """`rule_from` gives what these results would hold for a fit on other rows."""

        def relearn(rows: Array) -> tuple[Terms, Array]:
            return rule_from(analysis.fit.refit(rows, quick=True))

        policy = BestArm(analysis.terms, coefficients, analysis.maximize, relearn)
        return cls(analysis, policy, intervals)

    def average(self, scale: EffectScale, versus: Any) -> EffectsRecord:
        average, arms = self.analysis.average, self.analysis.terms.arms
        check_scale(scale, average.means)
        base = 0 if versus is None else arm_position(versus, arms, "versus")
        return EffectsRecord(compare_arms(average.means, arms, scale, base), average.words)

    def subgroups(
        self, partitions: Sequence[Partition], scale: EffectScale, joint: bool, versus: Any
    ) -> EffectsRecord:
        check_flag("joint", joint)
        analysis, overall = self.analysis, self.average(scale, versus)
        cautions = check_baseline(partitions, analysis.data, analysis.fit, self.policy)
        found = estimate_subgroups(
            analysis.scores, partitions, overall.effects, bool(joint), analysis.clustered_scores
        )
        words = overall.words
        digests = words.digests and words.digests.with_subgroups(partitions)
        words = replace(words, cautions=[*cautions, *words.cautions], digests=digests)
        return EffectsRecord(overall.effects, words, found)
