"""The record behind the results of every fit: its analysis, and the rule that it gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.subgroups import MOST_LEVELS, Partition, model_covariates, split
from sdlearn.data.samples.variables import axes_of
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation import held_out
from sdlearn.evaluation.baseline import check_baseline
from sdlearn.evaluation.effects import check_scale, compare_arms
from sdlearn.evaluation.means import arm_means
from sdlearn.evaluation.policy import BestArm, Policy
from sdlearn.evaluation.prespecified import can_adjust, prespecified_scores
from sdlearn.evaluation.prognosis import risk_partition
from sdlearn.evaluation.sensitivity import Sensitivity, sensitivity_of
from sdlearn.evaluation.shrinkage import shrink
from sdlearn.evaluation.subgroups import Subgroups, estimate_subgroups
from sdlearn.evaluation.targets import TargetScores
from sdlearn.evaluation.tipping import Shiftable, read_shifts
from sdlearn.exceptions import CovarianceWarning, DesignWarning, InputError, warn
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.screening import Screening, screen
from sdlearn.options import (
    Array,
    EffectMethod,
    EffectScale,
    Target,
    check_flag,
    check_option,
    listing,
)
from sdlearn.report.average import EffectsCaption, caption
from sdlearn.results.analysis import Analysis, ModelRecord
from sdlearn.results.effects import EffectsRecord
from sdlearn.results.intervals import Intervals
from sdlearn.results.saving import record_of

_REGRESSION_BY_LEVEL = (
    "The regression is fitted anew within each level, so each level has slopes of its own."
)
_CLUSTERS_NOT_FOUND = (
    "The covariance's clusters were given as values, so they cannot be found in the new data, and "
    "these intervals ignore them. Pass a model built on the new data with its groups."
)


@dataclass(frozen=True, eq=False)
class PolicyRecord:
    """A policy, with the analysis whose rows it was learned from and is evaluated on."""

    analysis: Analysis
    policy: Policy

    @cached_property
    def cross_validation(self) -> held_out.HeldOutPredictions:
        analysis = self.analysis
        return held_out.cross_validate(
            analysis.data, analysis.fit.settings, self.policy, analysis.design
        )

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
        if analysis.clusters is not None and not isinstance(model, ModelRecord):
            warn(_CLUSTERS_NOT_FOUND, CovarianceWarning)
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
    estimate: Estimate | None = None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        coefficients: Array,
        rule_from: Callable[[Fit], tuple[Terms, Array]],
        intervals: Intervals | None = None,
        estimate: Estimate | None = None,
    ) -> FittedRule:
        """`rule_from` gives what these results would hold for a fit on other rows."""

        def relearn(rows: Array) -> tuple[Terms, Array]:
            return rule_from(analysis.fit.refit(rows, quick=True))

        policy = BestArm(analysis.terms, coefficients, analysis.maximize, relearn)
        return cls(analysis, policy, intervals, intervals.estimate if intervals else estimate)

    @property
    def cautions(self) -> list[str]:
        """What casts doubt on any decision that is made from this rule."""
        notes = self.intervals.rule_cautions if self.intervals else None
        return notes or [message for message, _ in self.analysis.overview.concerns]

    def _versus(self, versus: Any) -> int:
        return 0 if versus is None else arm_position(versus, self.analysis.terms.arms, "versus")

    def caption(self, method: str = "aipw", target: str = "all") -> EffectsCaption:
        analysis, words = self.analysis, self.analysis.average.words
        check_option("method", method, EffectMethod)
        check_option("target", target, Target)
        if method != "aipw" and target != "all":
            raise InputError(
                f"method={method!r} does not combine with target={target!r}. Use method='aipw'."
            )
        if method == "aipw" and target == "all":
            return words
        scores = (
            (analysis.clustered_scores or analysis.scores)
            if method == "aipw"
            else analysis.prespecified(method)
        )
        return replace(
            caption(analysis.data, analysis.fit, scores, method, target), remarks=words.remarks
        )

    def _scores(self, method: str, target: str) -> TargetScores:
        if method != "aipw":
            return TargetScores(self.analysis.prespecified(method))
        return TargetScores(self.analysis.scores, self.analysis.clustered_scores, target)

    def average(
        self, scale: EffectScale, versus: Any, method: str = "aipw", target: str = "all"
    ) -> EffectsRecord:
        analysis, words, base = self.analysis, self.caption(method, target), self._versus(versus)
        check_scale(scale, analysis.average.means)
        if target != "all":
            versions = [self._scores(method, target)]
            if rival := analysis.scores.of_competing_event(analysis.fit.settings):
                if analysis.clusters is not None:
                    rival = replace(
                        rival, sample=rival.sample.with_design(groups=analysis.clusters)
                    )
                versions.append(TargetScores(rival, None, target))
            found = [one.compared(scale, base).effects for one in versions]
        else:
            means = [analysis.average.means, analysis.average.competing]
            if method != "aipw":
                scores = analysis.prespecified(method)
                means = [arm_means(scores)]
                if other := analysis.outcome.competing_sample(scores.sample):
                    means.append(arm_means(prespecified_scores(other, analysis.outcome, method)))
            found = [compare_arms(one, analysis.terms.arms, scale, base) for one in means if one]
        return EffectsRecord(found[0], words, competing=found[1] if found[1:] else None)

    def with_other_methods(self, record: EffectsRecord) -> EffectsRecord:
        if (record.words.method, record.words.target) != ("aipw", "all"):
            return record
        effects, found = record.effects, self.analysis.beside.items()
        return replace(
            record,
            beside={
                name: compare_arms(one, effects.arms, effects.scale, effects.versus)
                for name, one in found
            },
        )

    def subgroups(
        self,
        partitions: Sequence[Partition],
        scale: EffectScale,
        joint: bool,
        versus: Any,
        method: str = "aipw",
        target: str = "all",
    ) -> EffectsRecord:
        check_flag("joint", joint)
        analysis, overall = self.analysis, self.average(scale, versus, method, target)
        cautions = check_baseline(partitions, analysis.data, analysis.fit, self.policy)
        scores, words = self._scores(method, target), overall.words
        if method in ("ancova", "lin"):
            cautions.append(_REGRESSION_BY_LEVEL)
            levels = [
                (f"{one.name} = {level}", rows)
                for one in partitions
                for level, rows in zip(one.levels, one.rows, strict=True)
            ]
            if small := [
                name
                for name, rows in levels
                if not can_adjust(scores.scores.sample.take(rows), method)
            ]:
                cautions.append(
                    "These levels are too small for the covariates, and are not adjusted: "
                    f"{listing(small)}."
                )
        found = estimate_subgroups(scores, partitions, overall.effects, bool(joint))
        digests = words.digests and words.digests.with_subgroups(partitions)
        words = replace(words, cautions=[*cautions, *words.cautions], digests=digests)
        return EffectsRecord(overall.effects, words, found)

    def shrunken(self, record: EffectsRecord, partitions: Sequence[Partition]) -> EffectsRecord:
        found = record.subgroups
        assert found is not None
        if found.joint:
            raise InputError(
                "shrink does not combine with joint: shrinking is its own allowance for many "
                "subgroups."
            )
        scores = self._scores(record.words.method, record.words.target)
        return replace(
            record,
            subgroups=replace(found, shrunken=shrink(scores, found.overall, partitions)),
        )

    def risk_groups(self, n_groups: int, scale: EffectScale, versus: Any) -> EffectsRecord:
        partition, prognosis = risk_partition(self.analysis.fit, n_groups)
        record, other = self.subgroups([partition], scale, False, versus), None
        if scale != "difference" or self.analysis.fit.sample.seen_outcome.min() >= 0:
            other = self.subgroups(
                [partition], "ratio" if scale == "difference" else "difference", False, versus
            ).subgroups
        return replace(record, prognosis=replace(prognosis, other=other))

    def screening(self) -> tuple[Screening, Subgroups]:
        """The ranking, and the effects along the leading variables."""
        analysis, fit = self.analysis, self.analysis.fit
        found = screen(analysis.data.sample, fit.settings, axes_of(analysis.data), analysis.design)
        named = {one.name: one for one in model_covariates(analysis.data).values()}
        drawable = [
            one
            for one in map(named.__getitem__, found.variables)
            if one.is_continuous or one.column.nunique() <= MOST_LEVELS
        ]
        leading = self.subgroups(
            [split([one], 5)[0] for one in drawable[:3]],
            analysis.outcome.natural_scale,
            False,
            None,
        ).subgroups
        assert leading is not None
        return found, leading

    def tipping(self, shifts: Any, scale: EffectScale, versus: Any) -> tuple[Shiftable, Array]:
        analysis = self.analysis
        check_scale(scale, analysis.average.means)
        found = Shiftable.of(
            analysis.scores, analysis.clustered_scores, scale, self._versus(versus)
        )
        return found, found.default_shifts() if shifts is None else read_shifts(shifts)

    def sensitivity(
        self, scale: EffectScale, versus: Any, target: str, shares: tuple[float, float]
    ) -> Sensitivity:
        analysis, effects = self.analysis, self.average(scale, versus, target=target).effects
        has_ratio = scale != "difference" or analysis.average.means.is_risk
        ratios = self.average("ratio", versus, target=target).effects if has_ratio else None
        return sensitivity_of(
            analysis.data, analysis.scores, analysis.design, effects, ratios, target, shares
        )
