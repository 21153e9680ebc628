"""The questions of a trial's paper, put to one fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.analysis.overview import trial_caption
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.subgroups import (
    MOST_LEVELS,
    Partition,
    model_covariates,
    read_subgroups,
    split,
)
from sdlearn.data.samples.variables import axes_of
from sdlearn.data.samples.visit_checks import check_planned, visit_names
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.balance import Balance, balance_of
from sdlearn.evaluation.baseline import check_baseline
from sdlearn.evaluation.effects import Effects, check_scale, compare_arms
from sdlearn.evaluation.estimators import DEFAULT, ESTIMATORS, estimator_for
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.hypotheses import NO_MORE_TESTS, Hypotheses
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.policy import BestArm
from sdlearn.evaluation.prognosis import Prognosis, risk_partition
from sdlearn.evaluation.sensitivity import Sensitivity, sensitivity_of
from sdlearn.evaluation.subgroups import Subgroups, estimate_subgroups
from sdlearn.evaluation.tipping import Shiftable, read_shifts
from sdlearn.exceptions import InputError
from sdlearn.facts import Topic
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.screening import Screening, screen
from sdlearn.options import Array
from sdlearn.report.caption import Caption

_AT_BASELINE = {
    *(Topic.ROWS, Topic.NO_OUTCOME, Topic.GROUPS, Topic.WEIGHTS),
    *(Topic.ASSIGNMENT, Topic.POPULATION, Topic.SOFTWARE),
}


@dataclass(frozen=True)
class Question:
    """Which average effect is asked for, and by which method."""

    scale: str = "difference"
    versus: Any = None
    method: str = DEFAULT
    target: str = "all"
    at: Any = None

    def __post_init__(self) -> None:
        estimator_for(self.method, self.scale)

    @property
    def is_default(self) -> bool:
        """Whether it is the one that a fit keeps without its rows."""
        return (self.method, self.target) == (DEFAULT, "all") and self.at is None


@dataclass(frozen=True, eq=False)
class EffectsRecord:
    """The effects over all patients, their caption, and those in any subgroups.

    `other_methods` has the same effects by name, and `competing` those on a competing event.
    `prognosis` is there for risk groups.
    """

    effects: Effects
    caption: Caption
    subgroups: Subgroups | None = None
    hypotheses: Hypotheses = NO_MORE_TESTS
    other_methods: dict[str, Effects] | None = None
    competing: Effects | None = None
    prognosis: Prognosis | None = None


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
        rule_from: Callable[[Fit], tuple[Terms, Array]] = attrgetter("terms", "coefficients"),
        **fields: Any,
    ) -> Any:
        """`rule_from` gives what these results would hold for a fit on other rows."""
        # Every policy that is built on this rule is judged on the same folds.
        learned: dict[bytes, tuple[Terms, Array]] = {}

        def relearn(rows: Array) -> tuple[Terms, Array]:
            if (key := rows.tobytes()) not in learned:
                learned[key] = rule_from(analysis.fit.refit(rows, quick=True))
            return learned[key]

        return cls(
            analysis, BestArm(analysis.terms, coefficients, analysis.maximize, relearn), **fields
        )

    @classmethod
    def with_intervals(cls, intervals: Intervals, **fields: Any) -> Any:
        estimate = intervals.estimate
        rule = intervals.analysis, estimate.coefficients, intervals.coefficients_of
        return cls.of(*rule, intervals=intervals, estimate=estimate, **fields)

    @property
    def cautions(self) -> list[str]:
        """What casts doubt on any decision that is made from this rule."""
        return self.intervals.rule_cautions if self.intervals else self.analysis.caption.cautions

    def _versus(self, asked: Question) -> int:
        arms = self.analysis.terms.arms
        return 0 if asked.versus is None else arm_position(asked.versus, arms, "versus")

    def _estimator(self, asked: Question) -> Estimator:
        return self.analysis.estimator(
            estimator_for(asked.method, asked.scale), asked.target, self._versus(asked), asked.at
        )

    def _compared(self, means: ArmMeans, asked: Question) -> Effects:
        return compare_arms(means, self.analysis.terms.arms, asked.scale, self._versus(asked))

    def _overall(self, asked: Question) -> EffectsRecord:
        analysis = self.analysis
        if asked.is_default:
            check_scale(asked.scale, analysis.average.means)
            return EffectsRecord(
                self._compared(analysis.average.means, asked), analysis.average.caption
            )
        estimator = self._estimator(asked)
        estimator.check_scale(asked.scale)
        return EffectsRecord(estimator.effects(asked.scale), analysis.caption_of(estimator))

    def average(self, asked: Question) -> EffectsRecord:
        """With any competing event."""
        record = self._overall(asked)
        if asked.is_default:
            means = self.analysis.average.competing
            return replace(record, competing=self._compared(means, asked) if means else None)
        rival = self._estimator(asked).competing
        return replace(record, competing=rival.effects(asked.scale) if rival else None)

    def other_methods(self, asked: Question) -> dict[str, Effects] | None:
        if not replace(asked, at=None).is_default:
            return None
        analysis, versus = self.analysis, self._versus(asked)
        shown = analysis.other_methods if asked.at is None else analysis.other_methods_at(asked.at)
        effects: dict[str, Effects] = {}
        for name, one in shown.items():
            kind = ESTIMATORS.get(name, Estimator)
            if isinstance(one, ArmMeans):
                effects |= {name: self._compared(one, asked)} if asked.scale in kind.scales else {}
                continue
            scale = asked.scale if asked.scale in kind.scales else one.scale
            if (one.scale, one.versus) == (scale, versus):
                effects[name] = one
            elif analysis.has_rows:
                effects[name] = analysis.estimator(kind, "all", versus, asked.at).effects(scale)
        return effects

    def _hypotheses(
        self, asked: Question, caption: Caption, margin: Any, adjust: Any = None
    ) -> Hypotheses:
        return Hypotheses.read(
            margin, adjust, asked.scale, caption.maximize, self.analysis.largest_effect
        )

    def tested_average(self, asked: Question, margin: Any, adjust: Any) -> EffectsRecord:
        record = self.average(asked)
        tests = self._hypotheses(asked, record.caption, margin, adjust)
        return replace(record, hypotheses=tests, other_methods=self.other_methods(asked))

    def by_visit(self, asked: Question) -> tuple[dict[Any, Effects], Caption]:
        sample = self.analysis.fit.sample
        if sample.visits.time is None:
            raise InputError("plot_visits needs a model with groups and time.")
        check_planned(sample, "for plot_visits")
        times = np.unique(sample.visits.time)
        records = {
            name: self._overall(replace(asked, at=name)) for name in visit_names(sample, times)
        }
        caption = replace(next(iter(records.values())).caption, when="")
        return {name: one.effects for name, one in records.items()}, caption

    def subgroups_by(self, by: Any, asked: Question, joint: bool, shrink: bool) -> EffectsRecord:
        return self.subgroups(read_subgroups([self.analysis.data], by)[0], asked, joint, shrink)

    def subgroups(
        self,
        partitions: Sequence[Partition],
        asked: Question,
        joint: bool = False,
        shrink: bool = False,
    ) -> EffectsRecord:
        if joint and shrink:
            raise InputError(
                "shrink does not combine with joint: shrinking is its own allowance for many "
                "subgroups."
            )
        analysis, overall = self.analysis, self._overall(asked)
        cautions = check_baseline(partitions, analysis.data, analysis.fit, self.policy)
        estimator, caption = self._estimator(asked), overall.caption
        cautions += estimator.level_cautions(partitions)
        levels = estimate_subgroups(
            estimator, partitions, overall.effects, joint=joint, shrunken=shrink
        )
        digests = caption.digests and caption.digests.with_subgroups(partitions)
        caption = replace(caption, cautions=[*cautions, *caption.cautions], digests=digests)
        return EffectsRecord(overall.effects, caption, levels)

    def risk_groups(self, n_groups: int, asked: Question) -> EffectsRecord:
        partition, prognosis = risk_partition(self.analysis.fit, n_groups)
        record, other = self.subgroups([partition], asked), None
        if asked.scale != "difference" or self.analysis.fit.sample.seen_outcome.min() >= 0:
            asked = replace(asked, scale="ratio" if asked.scale == "difference" else "difference")
            other = estimate_subgroups(
                self._estimator(asked), [partition], self._overall(asked).effects
            )
        return replace(record, prognosis=replace(prognosis, other=other))

    def screening(self) -> tuple[tuple[Screening, Subgroups], Caption]:
        """The ranking, and the effects along the leading variables."""
        analysis, data = self.analysis, self.analysis.data
        ranking = screen(data.sample, analysis.fit.settings, axes_of(data), analysis.design)
        named = {one.name: one for one in model_covariates(data).values()}
        drawable = [
            one
            for one in map(named.__getitem__, ranking.variables)
            if one.is_continuous or one.column.nunique() <= MOST_LEVELS
        ]
        overall = self._overall(Question(analysis.outcome.natural_scale))
        partitions = [split([one], 5)[0] for one in drawable[:3]]
        leading = estimate_subgroups(analysis.estimator(), partitions, overall.effects)
        test = "score tests under the variance weights; effects are doubly robust (AIPW)"
        caption = overall.caption.with_facts((Topic.ESTIMATOR, test), without=[Topic.COVARIANCE])
        return (ranking, leading), caption

    def tipping(
        self, shifts: Any, asked: Question, margin: Any
    ) -> tuple[tuple[Shiftable, Array], Caption]:
        caption = self._overall(asked).caption
        means = self._estimator(asked).shiftable(asked.scale)
        means = replace(means, hypotheses=self._hypotheses(asked, caption, margin))
        return (means, means.default_shifts() if shifts is None else read_shifts(shifts)), caption

    def balance(self, target: str, variables: Any) -> tuple[Balance, Caption]:
        analysis, estimator = self.analysis, self.analysis.estimator(target=target)
        caption = trial_caption(analysis.data, analysis.fit, analysis.overview, estimator)
        balance = balance_of(analysis.data, analysis.scores, target, variables)
        topics = _AT_BASELINE - ({Topic.ROWS} if balance.has_dropped else set())
        facts = [one for one in caption.facts if one[0] in topics]
        left_out = analysis.data.n_dropped and not balance.has_dropped
        remarks = ["The table describes only the rows that were analysed."] * bool(left_out)
        return balance, replace(caption, facts=facts, remarks=remarks)

    def sensitivity(
        self, asked: Question, shares: tuple[float, float]
    ) -> tuple[Sensitivity, Caption]:
        analysis, overall, ratios = self.analysis, self._overall(asked), None
        if asked.scale != "difference" or analysis.is_risk:
            ratios = self._overall(replace(asked, scale="ratio")).effects
        bounds = sensitivity_of(
            analysis.data, self._estimator(asked), overall.effects, ratios, shares
        )
        return bounds, overall.caption
