"""One fit of one model, shared by all the results that come from it."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from sdlearn.data.new_data import NewRows, read_covariates, read_new_rows
from sdlearn.data.reading import Data, Layout
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import StorageError
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.report.average import Average
from sdlearn.report.overview import Overview
from sdlearn.report.wording import arm_names
from sdlearn.results.saving import from_state, state_of
from sdlearn.storage.formulas import rule_fault, trial_fault


class Analysis:
    """Its attributes hold no patient's row. The rows are behind `model`, `data` and `fit`."""

    layout: Layout
    terms: Terms
    outcome: Outcome
    maximize: bool
    # Found on loading: why the rule, or else the other formulas, cannot be run on new rows.
    formula_fault: str | None = None
    trial_fault: str | None = None
    # Each row's cluster, where a covariance was given other clusters than the model's.
    clusters: Array | None = None

    def __init__(self, model: Any, fit: Fit) -> None:
        self._rows: tuple[Any, Fit] | None = (model, fit)
        self.layout, self.terms = model._data.layout, fit.terms
        self.outcome, self.maximize = fit.settings.outcome, fit.settings.maximize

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
        return self.model._data

    @property
    def fit(self) -> Fit:
        return self._needed_rows()[1]

    @cached_property
    def overview(self) -> Overview:
        return Overview.of(self.data, self.fit, self.clusters)

    @cached_property
    def scores(self) -> Scores:
        return Scores.of(self.fit)

    @cached_property
    def clustered_scores(self) -> Scores | None:
        """Those that give the variances, if the covariance has clusters of its own."""
        if self.clusters is None:
            return None
        return self.scores.clustered_by(self.clusters, self.fit.settings)

    @cached_property
    def average(self) -> Average:
        return Average.of(self.data, self.fit, self.scores, self.clustered_scores)

    @property
    def arm_names(self) -> list[str]:
        return arm_names(self.terms.arms, self.layout.treatment_name)

    def pair_name(self, first: int, second: int) -> str:
        return f"{self.arm_names[first]} vs {self.arm_names[second]}"

    def clustered_by(self, groups: Array | None) -> Analysis:
        """For results whose covariance has these clusters, which their average effect follows."""
        own = self.fit.sample.groups
        same = groups is None or (own is not None and np.array_equal(groups, own))
        if (same and self.clusters is None) or groups is self.clusters:
            return self
        twin = copy.copy(self)
        twin.clusters = None if same else groups
        for name in ("clustered_scores", "average", "overview"):
            vars(twin).pop(name, None)
        return twin

    def check_formula(self) -> None:
        """Before any of the model's formulas is evaluated again."""
        _refuse(self.formula_fault or self.trial_fault)

    def covariates(self, data: Any) -> NewRows:
        """The rule's columns on new rows; on the fitted rows when `data` is None."""
        if data is None:
            return read_covariates(self.data, None)
        _refuse(self.formula_fault)
        return read_new_rows(self.layout, len(self.terms.names), data)

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in _ROW_FREE}
        if self.has_rows:
            state |= {"model": state_of(self.model), "fit": self.fit, "clusters": self.clusters}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Analysis:
        analysis = cls.__new__(cls)
        analysis._rows = (from_state(state["model"]), state["fit"]) if "fit" in state else None
        analysis.clusters = state.get("clusters")
        # What was saved stands in for what this version would compute.
        vars(analysis).update({name: state[name] for name in _ROW_FREE if name in state})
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


_ROW_FREE = ("layout", "terms", "outcome", "maximize", "overview", "average")
