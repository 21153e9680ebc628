"""What the results of every fit have, and of several fits that are pooled."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from sdlearn.analysis.benefit import benefit_of
from sdlearn.analysis.effects import EffectsRecord, FittedRule, Question
from sdlearn.analysis.policies import state_rule
from sdlearn.data.columns.arms import arm_position, arms_in_order
from sdlearn.data.samples.new_data import Patients
from sdlearn.data.samples.records import Data
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.decisions import Constraints
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.options import ArmAdjustment, Array, Target, check_flag
from sdlearn.report import wording
from sdlearn.report.effects import average_facts
from sdlearn.report.style import Style
from sdlearn.results.bands import given_rows
from sdlearn.results.benefit import BenefitResults
from sdlearn.results.effects import AverageEffectResults
from sdlearn.results.nuisance import NuisanceModel
from sdlearn.results.policy import PolicyResults
from sdlearn.results.rule_summary import RuleSummary
from sdlearn.results.saving import SaveableResults, analysis_state
from sdlearn.results.subgroups import SubgroupResults


def rows_frame(rows: Patients, values: Array, columns: list[Any]) -> pd.Series | pd.DataFrame:
    """A row for each row given, as a Series if there is one column."""
    table = pd.DataFrame(rows.spread(values), rows.index, columns)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


class RuleResults(SaveableResults):
    """What every fit shows: its predictions, its average effects and its policies."""

    def __init__(self, record: FittedRule) -> None:
        self._record, self._analysis, self._terms = record, record.analysis, record.analysis.terms
        self._coefficients = record.policy.coefficients

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _data(self) -> Data:
        return self._analysis.data

    def _state(self) -> dict[str, Any]:
        return analysis_state(self._analysis)

    def __repr__(self) -> str:
        outcome = self._analysis.layout.outcome_name
        return f"<{type(self).__name__}: {self.method} of {outcome}; see summary()>"

    @property
    def arms(self) -> list[Any]:
        """The arms' labels, with the reference first."""
        return list(self._terms.arms)

    @property
    def method(self) -> str:
        """The paper's name for what was fitted."""
        return self._analysis.overview.method

    def _pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        arms = self.arms
        second = 0 if versus is None else arm_position(versus, arms, "versus")
        if arm is None and len(arms) > 2:
            raise InputError(f"With {len(arms)} arms, say which one: arm= one of {arms[1:]}.")
        first = 1 - second if arm is None else arm_position(arm, arms, "arm")
        if first == second:
            raise InputError(f"Arm {arm!r} cannot be compared with itself. Set versus to another.")
        return first, second

    def _pairs(self, arm: Any, versus: Any) -> list[tuple[int, int]]:
        """With no `arm`, every other arm against `versus`."""
        if arm is not None:
            return [self._pair(arm, versus)]
        base = 0 if versus is None else arm_position(versus, self.arms, "versus")
        return [(k, base) for k in arms_in_order(self.arms) if k != base]

    def _outcome_label(self, yname: str | None) -> str:
        return wording.outcome_label(self._analysis.layout.outcome_name, yname)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """Each patient's effect against the reference arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows. Columns are matched by name.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            One row per row of `data`, missing where a covariate is. A Series for two arms,
            else a column for each arm but the reference.
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        return rows_frame(rows, self._terms.effects(self._coefficients, rows.exog), self.arms[1:])

    def decision_function(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The paper's f(x) = Bᵀx.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            For two arms, the effect. For more, a column per axis of the simplex.
        """
        rows, terms = self._analysis.covariates(given_rows(data, exog)), self._terms
        return rows_frame(rows, terms.decision(self._coefficients, rows.exog), terms.axis_names)

    def recommend(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Each patient's best arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series
            The arms' labels, missing where a covariate is.
        """
        return self._record.recommendations(given_rows(data, exog))

    @cached_property
    def _overall(self) -> EffectsRecord:
        return self._record.average(Question(self._analysis.outcome.natural_scale))

    def _average_facts(self, style: Style) -> list[Fact]:
        average = self._overall
        facts = average_facts(average.effects, average.caption, style)
        if average.competing is not None:
            facts += average_facts(average.competing, average.caption, style, "On competing")
        return facts

    def _average_notes(self) -> list[str]:
        return [*wording.average_notes(self._terms), *self._overall.caption.remarks]

    def average_effect(
        self,
        scale: str = "difference",
        *,
        versus: Any = None,
        method: str = "aipw",
        target: Target = "all",
        margin: float | None = None,
        adjust: ArmAdjustment | None = None,
        at: Any = None,
    ) -> AverageEffectResults:
        """Each arm against the reference over all patients, whatever the rule's terms.

        By default it averages the doubly robust scores, so it is adjusted for the rule's terms and
        the controls, counts all patients alike, and does not need the effect to be linear.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}
            How the arms' means are compared. Ratios are marginal, not conditional on covariates.
            The last is Cox's model over all follow-up, by "unadjusted" or "ancova".
        versus : label, optional
            The arm to compare with; by default the reference.
        method : str, default "aipw"
            That is doubly robust. The others use no folds and no seed: "unadjusted", the arms' own
            means or Kaplan-Meier; "ancova", one regression on the arm, the terms, the controls and
            the strata; "lin", one in each arm; "mmrm", the mixed model for repeated measures;
            "jump_to_reference", the same if those who leave fare as the reference arm does; and
            "mantel_haenszel", for a 0/1 outcome with strata.
        target : {"all", "treated", "overlap"}
            All patients; for each arm, those who received it; or those who could have had any.
        margin : float, optional
            Tests non-inferiority: the largest acceptable loss, or the worst acceptable ratio.
        adjust : {"dunnett", "holm"}, optional
            Adjusts the p-values for comparing several arms. Dunnett's widens the intervals too.
        at : optional
            One visit, named as in the column ``time``; for dates, by the days since the first. By
            default the mean over all visits.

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
        asked = Question(scale, versus, method, target, at)
        return AverageEffectResults(self._record.tested_average(asked, margin, adjust))

    def subgroup_effects(
        self,
        by: Any,
        scale: str = "difference",
        joint: bool = False,
        *,
        versus: Any = None,
        method: str = "aipw",
        target: Target = "all",
        shrink: bool = False,
        at: Any = None,
    ) -> SubgroupResults:
        """`average_effect` within each level of some baseline variables.

        Parameters
        ----------
        by : str, Series, DataFrame, or a list of these
            The name of a column that the model uses, or values aligned on the data's index.
            Numbers with more than nine distinct values are cut at their tertiles, unless they
            are categorical or under ``C()``. Rows where a variable is missing are in none of its
            levels.
        scale, versus, method, target, at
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
        check_flag("joint", joint)
        check_flag("shrink", shrink)
        asked = Question(scale, versus, method, target, at)
        return SubgroupResults(self._record.subgroups_by(by, asked, bool(joint), bool(shrink)))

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
        asked = Constraints.read(threshold, limits, self._terms.arms, self._analysis.as_gain, ratio)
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
        pair, gain = self._pair(arm, versus), self._analysis.as_gain(threshold)
        return BenefitResults(*benefit_of(self._record.intervals, pair, data, gain, alpha))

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

    def _nuisance_model(self, name: str) -> NuisanceModel | None:
        scores = self._analysis.overview.candidates.get(name)
        return None if scores is None else NuisanceModel(scores)

    @property
    def variance_model(self) -> NuisanceModel | None:
        """How the variance's candidates fared; None if it was not learned."""
        return self._nuisance_model("variance")

    @property
    def main_effect_model(self) -> NuisanceModel | None:
        """How the main effect's candidates fared; None if it was not learned."""
        return self._nuisance_model("main_effect")

    @property
    def propensity_model(self) -> NuisanceModel | None:
        """How the propensity's candidates fared; None if it was not learned."""
        return self._nuisance_model("propensity")


@property  # type: ignore[misc]
def B_STAR(self: RuleResults) -> pd.Series:
    """B* = vec(Bᵀ), in which the term varies slowest."""
    return pd.Series(self._terms.in_data_units(self._coefficients), self._terms.coefficient_names)


@property  # type: ignore[misc]
def B_MATRIX(self: RuleResults) -> pd.DataFrame:
    """The p×(K-1) coefficients of the decision function."""
    values = self._terms.in_data_units(self._coefficients).reshape(-1, self._terms.width)
    return pd.DataFrame(values, list(self._terms.names), self._terms.axis_names)
