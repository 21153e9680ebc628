"""Average and subgroup effects, the rule in words, and how the rule fares on unseen rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.subgroups import read_subgroups
from sdlearn.evaluation.balance import balance_of
from sdlearn.evaluation.decisions import Constraints
from sdlearn.evaluation.hypotheses import Hypotheses
from sdlearn.evaluation.validation import validate_pair
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact, Topic
from sdlearn.options import (
    ArmAdjustment,
    EffectMethod,
    EffectScale,
    Target,
    ValueMethod,
    check_count,
    check_flag,
    check_fraction,
)
from sdlearn.report import curves
from sdlearn.report.average import average_facts, average_notes
from sdlearn.report.footnote import with_footnote
from sdlearn.report.overview import Caption
from sdlearn.report.style import Style
from sdlearn.results.benefit import BenefitResults, benefit_of
from sdlearn.results.effects import AverageEffectResults, EffectsRecord
from sdlearn.results.observational import BalanceResults, SensitivityResults
from sdlearn.results.policy import PolicyResults
from sdlearn.results.rule import RuleResults
from sdlearn.results.rule_summary import RuleSummary, state_rule
from sdlearn.results.screening import ScreeningResults
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.tipping import TippingPointResults
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults, value_of


class TrialResults(RuleResults):
    """The questions of a trial's paper, which every fit can answer."""

    def _average(
        self, scale: EffectScale, versus: Any = None, method: str = "aipw", target: str = "all"
    ) -> EffectsRecord:
        return self._record.average(scale, versus, method, target)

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
        (partitions,) = read_subgroups([self._data], by)
        record = self._record.subgroups(partitions, scale, joint, versus, method, target)
        return self._record.shrunken(record, partitions) if shrink else record

    @property
    def _largest_effect(self) -> float:
        is_risk = self._average("difference").effects.means.limits == (0, 1)
        return self._analysis.outcome.largest_difference(is_risk=is_risk)

    def _as_gain(self, threshold: Any) -> float:
        analysis = self._analysis
        return analysis.outcome.measure.least_gain(
            threshold, analysis.maximize, self._largest_effect
        )

    def _average_facts(self, style: Style) -> list[Fact]:
        average = self._average(self._analysis.outcome.natural_scale)
        facts = average_facts(average.effects, average.words, style)
        if average.competing is not None:
            facts += average_facts(average.competing, average.words, style, "On competing")
        return facts

    def _average_notes(self) -> list[str]:
        return [*average_notes(self._terms), *self._average("difference").words.remarks]

    def average_effect(
        self,
        scale: EffectScale = "difference",
        *,
        versus: Any = None,
        method: EffectMethod = "aipw",
        target: Target = "all",
        margin: float | None = None,
        adjust: ArmAdjustment | None = None,
    ) -> AverageEffectResults:
        """Each arm against the reference over all patients, whatever the rule's terms.

        By default it averages the doubly robust scores, so it is adjusted for the rule's terms and
        the controls, counts all patients alike, and does not need the effect to be linear.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            How the arms' means are compared. Ratios are marginal, not conditional on covariates.
        versus : label, optional
            The arm to compare with; by default the reference.
        method : {"aipw", "unadjusted", "ancova", "lin"}
            Doubly robust; the arms' own means, or Kaplan-Meier; one regression on the arm, the
            terms, the controls and the strata; or one in each arm. The last three use no folds
            and no seed.
        target : {"all", "treated", "overlap"}
            All patients; for each arm, those who received it; or those who could have had any.
        margin : float, optional
            Tests non-inferiority: the largest acceptable loss, or the worst acceptable ratio.
        adjust : {"dunnett", "holm"}, optional
            Adjusts the p-values for comparing several arms. Dunnett's widens the intervals too.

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
        record = self._record.with_other_methods(self._average(scale, versus, method, target))
        asked = Hypotheses.read(margin, adjust, scale, record.words.maximize, self._largest_effect)
        return AverageEffectResults(replace(record, hypotheses=asked))

    def subgroup_effects(
        self,
        by: Any,
        scale: EffectScale = "difference",
        joint: bool = False,
        *,
        versus: Any = None,
        method: EffectMethod = "aipw",
        target: Target = "all",
        shrink: bool = False,
    ) -> SubgroupResults:
        """`average_effect` within each level of some baseline variables.

        Parameters
        ----------
        by : str, Series, DataFrame, or a list of these
            The name of a column that the model uses, or values aligned on the data's index.
            Numbers with more than nine distinct values are cut at their tertiles, unless they
            are categorical or under ``C()``. Rows where a variable is missing are in none of its
            levels.
        scale, versus, method, target
            As in `average_effect`. The interaction tests are on this scale. A regression is fitted
            within each level.
        joint : bool, default False
            Whether the intervals hold together, over all variables, levels and arms.
        shrink : bool, default False
            Whether to pull the levels towards the overall effect, as far as the data warrant.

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
        check_flag("shrink", shrink)
        return SubgroupResults(self._subgroups(by, scale, joint, versus, method, target, shrink))

    def risk_groups(
        self, n_groups: int = 4, scale: EffectScale = "difference", *, versus: Any = None
    ) -> SubgroupResults:
        """The effects in groups by predicted prognosis, on the absolute and the relative scale.

        The prognosis is held out, and learned from the terms and controls without the arm. For a
        score of your own use `subgroup_effects`.

        Parameters
        ----------
        n_groups : int, default 4
            How many groups of equal size.
        scale, versus
            As in `average_effect`. The plot and the first table are on this scale.

        Returns
        -------
        SubgroupResults
        """
        check_count("n_groups", n_groups, 2)
        return SubgroupResults(self._record.risk_groups(n_groups, scale, versus))

    def screen_modifiers(self) -> ScreeningResults:
        """Test whether any covariate changes the effect, and rank them.

        Each of the rule's variables and the controls is tried alone, as a slope, steps and a U,
        on the scale of the fit's link. There may be more of them than rows.

        Returns
        -------
        ScreeningResults
        """
        found = self._record.screening()
        test = (
            Topic.ESTIMATOR,
            "score tests under the variance weights; effects are doubly robust (AIPW)",
        )
        return ScreeningResults(
            found, self._record.caption().with_facts(test, without=[Topic.COVARIANCE])
        )

    def policy(
        self,
        *,
        threshold: float | Mapping[Any, float] = 0,
        budget: float | None = None,
        depth: int | None = None,
        min_leaf: int | None = None,
    ) -> PolicyResults:
        """A rule that allows for a cost or a budget, or that takes the form of a tree.

        Parameters
        ----------
        threshold : float or dict, default 0
            The least benefit over the reference that justifies another arm, or one for each. It is
            a gain in the outcome's units. Under a link it is the ratio that the arm must beat, such
            as 0.8 where a smaller outcome is better.
        budget : float, optional
            The largest share of patients who may get an arm other than the reference.
        depth : int, optional
            From 1 to 4: the most questions that a tree on the rule's variables may ask.
        min_leaf : int, optional
            The fewest patients in a leaf of the tree. By default 10, or 2% if that is more.
            Each row counts as a patient, unless ``time`` says that the rows are visits.

        Returns
        -------
        PolicyResults
        """
        limits, ratio = (budget, depth, min_leaf), self._analysis.outcome.measure.ratio
        asked = Constraints.read(threshold, limits, self._terms.arms, self._as_gain, ratio)
        return PolicyResults(self, asked)

    def who_benefits(
        self,
        data: Any = None,
        *,
        threshold: float = 0,
        arm: Any = None,
        versus: Any = None,
        alpha: float = 0.05,
    ) -> BenefitResults:
        """Sort patients into benefit, harm and unclear, with confidence in all verdicts together.

        It needs a linear rule with intervals: that of ``fit()``, or debiased ones.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows.
        threshold : float, default 0
            The least gain that counts as benefit, as in `policy`. Harm is a gain surely below it.
        arm, versus : label, optional
            As in `validate`.
        alpha : float, default 0.05
            The chance that any verdict is wrong.

        Returns
        -------
        BenefitResults
        """
        if self._record.intervals is None:
            raise InputError(
                "who_benefits does not combine with fit_kernel or fit_regularized, which have no "
                "intervals that hold for every patient at once. Use fit(), with spline terms if "
                "need be, or post_selection('debiased')."
            )
        pair, gain = self._pair(arm, versus), self._as_gain(threshold)
        return benefit_of(self._record.intervals, pair, data, gain, alpha)

    def tipping_point(
        self,
        shifts: Sequence[float] | None = None,
        scale: EffectScale = "difference",
        *,
        versus: Any = None,
    ) -> TippingPointResults:
        """How bad the missing outcomes must be to change the conclusion. It needs `dropout`.

        Parameters
        ----------
        shifts : list of float, optional
            Amounts to add to an arm's missing outcomes, in the outcome's units. Every pair is
            tried, for an arm and the reference. By default nine that span the tipping point.
        scale, versus
            As in `average_effect`.

        Returns
        -------
        TippingPointResults
        """
        return TippingPointResults(
            self._record.tipping(shifts, scale, versus), self._record.caption()
        )

    def balance(self, target: Target = "all") -> BalanceResults:
        """Each covariate by arm, before and after weighting by the propensities.

        In a randomised trial it is the baseline table.

        Parameters
        ----------
        target : {"all", "treated", "overlap"}
            As in `average_effect`.

        Returns
        -------
        BalanceResults
        """
        words = self._record.caption(target=target).with_facts(
            without=(Topic.ESTIMATOR, Topic.ADJUSTED_FOR, Topic.COVARIANCE)
        )
        return BalanceResults(balance_of(self._data, self._analysis.scores, target), words)

    def sensitivity(
        self,
        scale: EffectScale | None = None,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        target: Target = "all",
        versus: Any = None,
    ) -> SensitivityResults:
        """How strong an unmeasured confounder would have to be to erase the average effect.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}, optional
            By default that of the fit's link.
        cf_y, cf_d : float, default 0.03
            The confounder for which bounds are given: its share of the outcome's unexplained
            variance, and of the variance of the inverse-probability weights.
        target, versus
            As in `average_effect`.

        Returns
        -------
        SensitivityResults
        """
        check_fraction("cf_y", cf_y, closed=True)
        check_fraction("cf_d", cf_d, closed=cf_d == 0)
        found = self._record.sensitivity(
            scale or self._analysis.outcome.natural_scale,
            versus,
            target,
            (float(cf_y), float(cf_d)),
        )
        return SensitivityResults(found, self._record.caption(target=target))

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
        return RuleSummary(state_rule(self._record))

    def value(self, data: Any = None, method: ValueMethod = "aipw") -> ValueResults:
        """The mean outcome if every patient got the recommended arm.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            New rows with outcomes and arms: a frame, ``(endog, exog, treatment)`` for a model
            built from arrays, or a model built on the new rows. By default the value is
            cross-validated in sequence: each fold after the first is evaluated by a rule
            relearned, whole, on the folds before it.
        method : {"aipw", "ipw"}
            The doubly robust estimate, or the paper's normalised inverse-probability one.

        Returns
        -------
        ValueResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.RDLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> value = model.fit().value()
        >>> round(value.estimate, 1), value.beats_every_arm()
        (0.4, False)
        """
        return value_of(self._record, data, method)

    def validate(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        *,
        n_groups: int = 5,
        alpha: float = 0.05,
    ) -> ValidationResults:
        """Check the predicted effects of one arm against held-out outcomes.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            As in `value`.
        arm, versus : label, optional
            The arms to compare. `versus` is by default the reference; with two arms `arm` is
            by default the other.
        n_groups : int, default 5
            Quantile groups for the calibration table.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ValidationResults
        """
        first, second = self._pair(arm, versus)
        check_count("n_groups", n_groups, 2)
        check_fraction("alpha", alpha)
        found = self._record.held_out(data)
        validation = validate_pair(found, first, second, n_groups)
        caption = Caption.of_held_out(found)
        caption.notes.extend(self._analysis.outcome.validation_notes)
        return ValidationResults(
            validation, caption, self._analysis.pair_name(first, second), alpha
        )

    def plot_value(
        self,
        data: Any = None,
        method: ValueMethod = "aipw",
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot the rule's value beside the single arms'.

        Parameters
        ----------
        data, method
            As in `value`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.value(data, method).plot(ax=ax, yname=yname)

    def plot_calibration(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot held-out observed against predicted effects.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_calibration(ax, yname=yname)

    def plot_qini(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot the held-out Qini curve.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_qini(ax, yname=yname)

    def plot_survival(
        self, data: Any = None, recommended: Any = None, ax: Any = None, *, yname: str | None = None
    ) -> Any:
        """Plot each arm's curve among the patients whom the rule sends to it, and among the rest.

        The curves are Kaplan and Meier's, of the patients who received the arm, weighted by
        1/propensity. Each recommendation comes from a rule that did not see the patient: as
        in `value`, the first fold only serves to learn, and is left out.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            As in `value`.
        recommended : label, optional
            Show instead every arm's curve among the patients sent to this arm. These patients
            are alike but for their treatment, so the gaps are effects.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the time.

        Returns
        -------
        matplotlib Figure
        """
        self._analysis.outcome.check_has_times("plot_survival")
        only = None if recommended is None else arm_position(recommended, self.arms, "recommended")
        found, arms = self._record.held_out(data), self._analysis.arm_names
        figure = curves.by_recommendation(found, arms, only, self._outcome_label(yname), ax)
        return with_footnote(figure, ax, Caption.of_held_out(found).footnote)

    def plot_kaplan_meier(self, ax: Any = None, *, yname: str | None = None) -> Any:
        """Plot each arm's unadjusted curve up to the horizon, with the numbers at risk.

        For a risk or the time lost it is the cumulative incidence.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the time.

        Returns
        -------
        matplotlib Figure
        """
        analysis = self._analysis
        analysis.outcome.check_has_times("plot_kaplan_meier")
        figure = curves.by_arm(
            analysis.prespecified("unadjusted"), analysis.arm_names, self._outcome_label(yname), ax
        )
        return with_footnote(figure, ax, self._record.caption("unadjusted").footnote)
