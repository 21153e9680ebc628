"""One fit of one model, shared by all the results that come from it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.new_data import Patients, fitted_patients, read_new_rows
from sdlearn.data.samples.records import Data, Layout
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.prespecified import prespecified_scores, refusal
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import StorageError
from sdlearn.inference.overlap import in_regions
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.report.average import Average
from sdlearn.report.overview import Overview
from sdlearn.report.wording import arm_names
from sdlearn.results.saving import from_state, record_of, state_of
from sdlearn.storage.formulas import rule_fault, trial_fault


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """A model's data, and its checked options."""

    data: Data
    settings: Settings


class Analysis:
    """One fit of one model: what its tables need, and the patients' rows if they were kept.

    The attributes hold no row. The rows are behind `model`, `data` and `fit`.
    """

    # Found on loading: why the rule, or else the other formulas, cannot be run on new rows.
    formula_fault: str | None = None
    trial_fault: str | None = None
    # Each row's cluster, where a covariance was given other clusters than the model's.
    clusters: Array | None = None

    def __init__(
        self,
        layout: Layout,
        terms: Terms,
        outcome: Outcome,
        maximize: bool,
        rows: tuple[Any, Fit] | None,
    ) -> None:
        self.layout, self.terms, self.outcome, self.maximize = layout, terms, outcome, maximize
        self._rows = rows

    @classmethod
    def of(cls, model: Any, fit: Fit, terms: Terms | None = None) -> Analysis:
        layout, settings = record_of(model).data.layout, fit.settings
        return cls(layout, terms or fit.terms, settings.outcome, settings.maximize, (model, fit))

    @property
    def has_rows(self) -> bool:
        return self._rows is not None

    def _needed_rows(self) -> tuple[Any, Fit]:
        if self._rows is None:
            raise StorageError(
                "This needs the patients' rows, but these results were saved with "
                "remove_data=True. They still print their tables, and predict and recommend for "
                "data that you pass. For anything else, load the full results."
            )
        return self._rows

    @property
    def model(self) -> Any:
        return self._needed_rows()[0]

    @property
    def data(self) -> Data:
        return record_of(self.model).data

    @property
    def fit(self) -> Fit:
        return self._needed_rows()[1]

    @property
    def design(self) -> StudyDesign:
        """The model's, with any clusters that were given to the covariance alone."""
        own = self.fit.sample.design
        return own if self.clusters is None else replace(own, groups=self.clusters)

    @cached_property
    def overview(self) -> Overview:
        return Overview.of(self.data, self.fit, self.design)

    @cached_property
    def scores(self) -> Scores:
        return Scores.of(self.fit)

    @cached_property
    def clustered_scores(self) -> Scores | None:
        """Those that give the variances, if the covariance has clusters of its own."""
        if self.clusters is None:
            return None
        return self.scores.clustered_by(self.design, self.fit.settings)

    @cached_property
    def average(self) -> Average:
        return Average.of(self.data, self.fit, self.scores, self.clustered_scores)

    def prespecified(self, method: str) -> Scores:
        """The scores of a method that a trial's plan names."""
        sample = self.fit.sample
        return prespecified_scores(
            sample if self.clusters is None else sample.with_design(groups=self.clusters),
            self.outcome,
            method,
        )

    @cached_property
    def beside(self) -> dict[str, ArmMeans]:
        """The arms' means by the methods that the default's summary shows beside it."""
        methods = ("unadjusted", "ancova") if self.has_rows else ()
        return {
            one: arm_means(self.prespecified(one))
            for one in methods
            if not refusal(self.fit.sample, self.outcome, one)
        }

    @property
    def arm_names(self) -> list[str]:
        return arm_names(self.terms.arms, self.layout.treatment_name)

    def pair_name(self, first: int, second: int) -> str:
        return f"{self.arm_names[first]} vs {self.arm_names[second]}"

    def clustered_by(self, groups: Array | None) -> Analysis:
        """For results whose covariance has these clusters, which their average effect follows."""
        own = self.fit.sample.design.groups
        same = groups is None or (own is not None and np.array_equal(groups, own))
        if (same and self.clusters is None) or groups is self.clusters:
            return self
        twin = Analysis(self.layout, self.terms, self.outcome, self.maximize, self._rows)
        twin.formula_fault, twin.trial_fault = self.formula_fault, self.trial_fault
        twin.clusters, twin.scores = None if same else groups, self.scores
        return twin

    def for_adaptive(self) -> Analysis:
        """The same rows, fit and scores, under the header of the adaptive estimate."""
        twin = copy.copy(self)
        overview = Overview.of(self.data, self.fit, self.design)
        twin.overview = overview.adaptive(self.data, self.fit, self.design)
        return twin

    def check_formula(self) -> None:
        """Before any of the model's formulas is evaluated again."""
        _refuse(self.formula_fault or self.trial_fault)

    def covariates(self, data: Any) -> Patients:
        """The rule's columns on new rows; on the fitted rows when `data` is None."""
        if data is None:
            return fitted_patients(self.data)
        _refuse(self.formula_fault)
        also = [one.variable for region in self.overview.regions for one in region.conditions]
        return read_new_rows(self.layout, self.terms.names, data, also)

    def extrapolated(self, patients: Patients, *, fitted: bool) -> Array:
        """Which of these patients have no counterpart in some arm."""
        lacking = self.fit.nuisance.propensity.unsupported if fitted else None
        if lacking is not None:
            return np.asarray(lacking.any(axis=1))
        regions = self.overview.regions
        return in_regions(regions, patients.variables() if regions else {}, len(patients.exog))

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in ROW_FREE}
        if self.has_rows:
            state |= {"model": state_of(self.model), "fit": self.fit, "clusters": self.clusters}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Analysis:
        rows = (from_state(state["model"]), state["fit"]) if "fit" in state else None
        analysis = cls(state["layout"], state["terms"], state["outcome"], state["maximize"], rows)
        analysis.clusters = state.get("clusters")
        # What was saved stands in for what this version would compute.
        for name in state.keys() & {"overview", "average", "beside"}:
            setattr(analysis, name, state[name])
        data = analysis.data if analysis.has_rows else None
        analysis.formula_fault = rule_fault(analysis.layout, data)
        analysis.trial_fault = trial_fault(analysis.layout, data)
        return analysis


def _refuse(fault: str | None) -> None:
    if fault is not None:
        raise StorageError(
            f"{fault} The tables still hold, but new rows cannot be read as the fitted ones were. "
            "Restore the code and load again, or fit again."
        )


ROW_FREE = ("layout", "terms", "outcome", "maximize", "overview", "beside", "average")
