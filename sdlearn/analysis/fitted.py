"""One fit of one model, shared by all the results that come from it."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdlearn.analysis.overview import Overview, effects_caption, implied_average
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.new_data import Patients, fitted_patients, read_new_rows
from sdlearn.data.samples.records import Data, Layout
from sdlearn.data.samples.visit_checks import visit_time
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.estimators import DEFAULT, ESTIMATORS
from sdlearn.evaluation.estimators.base import Estimator, Trial
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError, StorageError
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.covariance import CovarianceChoice, choose_covariance, read_covariance
from sdlearn.inference.last_regression import information, statsmodels_results
from sdlearn.inference.linearity import linearity
from sdlearn.inference.overlap import in_regions
from sdlearn.options import Array, Target, check_option
from sdlearn.outcomes.numeric import Outcome
from sdlearn.report import wording
from sdlearn.report.caption import Caption
from sdlearn.report.style import Style
from sdlearn.report.wording import arm_names


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """A model's data, and its checked options."""

    data: Data
    settings: Settings


@dataclass(frozen=True, eq=False)
class Average:
    """What a fit keeps of its default average effect, for the event and any `competing` one."""

    means: ArmMeans
    caption: Caption
    competing: ArmMeans | None = None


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
        rows: tuple[Any, Data, Fit] | None,
    ) -> None:
        self.layout, self.terms, self.outcome, self.maximize = layout, terms, outcome, maximize
        self._rows = rows
        self._estimators: dict[tuple[Any, ...], Estimator] = {}

    @classmethod
    def of(cls, model: Any, data: Data, fit: Fit, terms: Terms | None = None) -> Analysis:
        settings, rows = fit.settings, (model, data, fit)
        return cls(data.layout, terms or fit.terms, settings.outcome, settings.maximize, rows)

    @property
    def has_rows(self) -> bool:
        return self._rows is not None

    def _needed_rows(self) -> tuple[Any, Data, Fit]:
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
        return self._needed_rows()[1]

    @property
    def fit(self) -> Fit:
        return self._needed_rows()[2]

    @property
    def design(self) -> StudyDesign:
        """The model's, with any clusters that were given to the covariance alone."""
        own = self.fit.sample.design
        return own if self.clusters is None else replace(own, groups=self.clusters)

    @cached_property
    def overview(self) -> Overview:
        return Overview.of(self.data, self.fit, self.design)

    @property
    def caption(self) -> Caption:
        """Of the fit's own tables and figures."""
        layout, cautions = self.layout, [message for message, _ in self.overview.concerns]
        names = layout.outcome_name, layout.treatment_name
        return Caption(self.overview.facts, cautions, *names, self.maximize)

    def notes(self, style: Style) -> list[str]:
        fitting = [] if style.journal else wording.unweighted_notes(self.overview.candidates)
        return [*self.caption.cautions, *fitting]

    @property
    def is_risk(self) -> bool:
        if self.has_rows:
            return self.outcome.is_risk(self.fit.sample)
        return self.average is not None and self.average.means.is_risk  # pooled fits save none

    @property
    def largest_effect(self) -> float:
        return self.outcome.largest_difference(is_risk=self.is_risk)

    def as_gain(self, threshold: Any) -> float:
        return self.outcome.measure.least_gain(threshold, self.maximize, self.largest_effect)

    @cached_property
    def scores(self) -> Scores:
        return Scores.of(self.fit)

    @cached_property
    def cross_fitted(self) -> Scores:
        """Those that judge every rule on the fitted rows."""
        settings = self.fit.settings
        return Scores.cross_fitted(self.data.sample, settings).clustered_by(self.design, settings)

    @cached_property
    def trial(self) -> Trial:
        return Trial(self.scores, self.fit.settings, self.design)

    def estimator(
        self,
        kind: type[Estimator] = ESTIMATORS[DEFAULT],
        target: str = "all",
        versus: int = 0,
        at: Any = None,
    ) -> Estimator:
        check_option("target", target, Target)
        time = None if at is None else visit_time(self.fit.sample, at)
        if (key := (kind, target, versus, time)) not in self._estimators:
            estimator = kind(self.trial, target, versus, time)
            estimator.check()
            self._estimators[key] = estimator
        return self._estimators[key]

    def caption_of(self, estimator: Estimator) -> Caption:
        return effects_caption(self.data, self.fit, self.overview, estimator)

    @cached_property
    def average(self) -> Average:
        estimator = self.estimator()
        caption, rival = self.caption_of(estimator), estimator.competing
        remarks = (*caption.remarks, *implied_average(self.fit, estimator))
        return Average(
            estimator.means, replace(caption, remarks=remarks), rival.means if rival else None
        )

    def other_methods_at(self, at: Any) -> dict[str, ArmMeans | Effects]:
        """What the default's summary shows beside it, by the methods that suit this trial."""
        shown = {}
        for name, kind in ESTIMATORS.items() if self.has_rows else ():
            with suppress(InputError):
                if kind.label and (result := self.estimator(kind, at=at).shown_beside):
                    shown[name] = result
        return shown

    @cached_property
    def other_methods(self) -> dict[str, ArmMeans | Effects]:
        return self.other_methods_at(None)

    @property
    def arm_names(self) -> list[str]:
        return arm_names(self.terms.arms, self.layout.treatment_name)

    def pair_name(self, first: int, second: int) -> str:
        return f"{self.arm_names[first]} vs {self.arm_names[second]}"

    def under(self, choice: CovarianceChoice) -> Analysis:
        """For results with this covariance, whose clusters their other analyses follow."""
        groups, own = choice.groups, self.fit.sample.design.groups
        same = groups is None or (own is not None and np.array_equal(groups, own))
        if (same and self.clusters is None) or groups is self.clusters:
            return self
        twin = Analysis(self.layout, self.terms, self.outcome, self.maximize, self._rows)
        twin.formula_fault, twin.trial_fault = self.formula_fault, self.trial_fault
        twin.clusters, twin.scores = None if same else groups, self.scores
        return twin

    def linearity(self) -> ChiSquared:
        return linearity(self.fit, self.design)

    def covariance_choice(self, cov_type: Any, cov_kwds: Any, use_t: Any) -> CovarianceChoice:
        return read_covariance(self.data, cov_type, cov_kwds, use_t, self.fit.settings)

    @property
    def sandwich(self) -> CovarianceChoice:
        return choose_covariance(self.design)

    def information(self) -> Array:
        return information(self.fit)

    def last_regression(self, choice: CovarianceChoice) -> Any:
        return statsmodels_results(self.fit, self.data.index, self.layout.outcome_name, choice)

    def for_adaptive(self) -> Analysis:
        """The same rows, fit and scores, under the header of the adaptive estimate."""
        twin = copy.copy(self)
        twin.overview = self.overview.adaptive(self.data, self.fit, self.design)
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


def _refuse(fault: str | None) -> None:
    if fault is not None:
        raise StorageError(
            f"{fault} The tables still hold, but new rows cannot be read as the fitted ones were. "
            "Restore the code and load again, or fit again."
        )
