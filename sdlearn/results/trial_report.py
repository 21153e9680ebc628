"""The first questions of a trial's paper, which every fitted rule can answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from sdlearn.data.arms import arm_position
from sdlearn.data.subgroups import Partition, read_subgroups
from sdlearn.evaluation.baseline import check_baseline
from sdlearn.evaluation.effects import Scale, check_scale, compare_arms
from sdlearn.evaluation.subgroups import estimate_subgroups
from sdlearn.options import check_flag
from sdlearn.report.average import average_facts, average_notes, natural_scale
from sdlearn.report.style import Fact, Style
from sdlearn.results.effects import AverageEffectResults, SubgroupResults
from sdlearn.results.predictions import Predictions
from sdlearn.results.rule_summary import RuleSummary, state_rule


class TrialReport(Predictions):
    _is_linear: ClassVar[bool] = False

    def _average_facts(self, style: Style) -> list[Fact]:
        average = self.average_effect(natural_scale(self._analysis.outcome.measure))
        return average_facts(average._effects, average._words, style)

    def _average_notes(self) -> list[str]:
        return average_notes(self._terms)

    def average_effect(
        self, scale: Scale = "difference", *, versus: Any = None
    ) -> AverageEffectResults:
        """Each arm against the reference over all patients, whatever the rule's terms.

        It averages the doubly robust scores, so it is adjusted for the rule's terms and the
        controls, counts all patients alike, and does not need the effect to be linear.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            How the arms' means are compared. Ratios are marginal, not conditional on covariates.
        versus : label, optional
            The arm to compare with; by default the reference.

        Returns
        -------
        AverageEffectResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> model.fit().average_effect().summary_frame()[["arm", "versus", "effect"]].round(1)
                 arm   versus  effect
        0  treatment  control     0.4
        """
        average = self._analysis.average
        check_scale(scale, average.means)
        base = 0 if versus is None else arm_position(versus, self.arms, "versus")
        effects = compare_arms(average.means, self._terms.arms, scale, base)
        return AverageEffectResults(effects, average.words)

    def subgroup_effects(
        self, by: Any, scale: Scale = "difference", joint: bool = False, *, versus: Any = None
    ) -> SubgroupResults:
        """`average_effect` within each level of some baseline variables.

        Parameters
        ----------
        by : str, Series, DataFrame, or a list of these
            The name of a column that the model uses, or values aligned on the data's index.
            Numbers with more than nine distinct values are cut at their tertiles, unless they
            are categorical or under ``C()``. Rows where a variable is missing are in none of its
            levels.
        scale, versus
            As in `average_effect`. The interaction tests are on this scale.
        joint : bool, default False
            Whether the intervals hold together, over all variables, levels and arms.

        Returns
        -------
        SubgroupResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> frame = model.fit().subgroup_effects(["pd_baseline", trial["clinic"]]).summary_frame()
        >>> frame.groupby("variable", sort=False).size().to_dict()
        {'pd_baseline': 3, 'clinic': 4}
        """
        (partitions,) = read_subgroups([self._data], by)
        return self._subgroups(partitions, scale, joint, versus)

    def _subgroups(
        self, partitions: Sequence[Partition], scale: Scale, joint: bool, versus: Any
    ) -> SubgroupResults:
        check_flag("joint", joint)
        analysis, overall = self._analysis, self.average_effect(scale, versus=versus)
        effects = self._terms.arm_effects(self._coefficients, self._data.sample.exog)
        cautions = check_baseline(partitions, self._data, self._fit, effects)
        found = estimate_subgroups(
            analysis.scores, partitions, overall._effects, bool(joint), analysis.clustered_scores
        )
        words = overall._words
        digests = words.digests and words.digests.with_subgroups(partitions)
        words = replace(words, cautions=[*cautions, *words.cautions], digests=digests)
        return SubgroupResults(found, words)

    def rule_summary(self) -> RuleSummary:
        """The rule as a reader would apply it, the share sent to each arm, and those patients.

        With one measured covariate it is a cut point in that covariate's own units, for each level
        of any others. With more it is a threshold for a sum, or with more arms a score for each.

        Returns
        -------
        RuleSummary

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> print(model.fit().rule_summary().text)
        Everyone gets the same arm: give treatment. All 659 rows fitted get it.
        """
        rule = state_rule(self._analysis, self._terms, self._coefficients, linear=self._is_linear)
        return RuleSummary(rule)
