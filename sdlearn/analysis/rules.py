"""A rule with the fit that it came from, and how it fares on rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from sdlearn.analysis.fitted import Analysis, ModelRecord
from sdlearn.analysis.overview import held_out_caption
from sdlearn.data.columns.arms import label_series
from sdlearn.evaluation import held_out
from sdlearn.evaluation.policy import Rule
from sdlearn.evaluation.users_policy import Policy, UsersRule
from sdlearn.evaluation.validation import Validation, validate_pair
from sdlearn.evaluation.value import Values, estimate_values
from sdlearn.exceptions import CovarianceWarning, DesignWarning, PropensityWarning, warn
from sdlearn.options import Array, ValueMethod, check_option
from sdlearn.report.caption import Caption

_CLUSTERS_NOT_FOUND = (
    "The covariance's clusters were given as values, so they cannot be found in the new data, and "
    "these intervals ignore them. Pass a model built on the new data with its groups."
)


@dataclass(frozen=True, eq=False)
class PolicyRecord:
    """A policy, with the analysis whose rows it was learned from and is evaluated on."""

    analysis: Analysis
    policy: Rule

    @cached_property
    def cross_validation(self) -> held_out.HeldOutPredictions:
        analysis = self.analysis
        return held_out.cross_validate(
            analysis.data, analysis.fit.settings, self.policy, analysis.cross_fitted
        )

    def held_out(self, data: Any) -> held_out.HeldOutPredictions:
        """On new rows or on a model's record of them; cross-validated if `data` is None."""
        if data is None:
            return self.cross_validation
        analysis, model = self.analysis, data if isinstance(data, ModelRecord) else None
        analysis.check_formula()
        given = data if model is None else model.data
        judged = held_out.on_new_data(analysis.data, analysis.fit.settings, self.policy, given)
        own = analysis.outcome.response_name(analysis.layout.outcome_name)
        if model is not None and model.settings.outcome.target != analysis.outcome.target:
            warn(
                "The model on the new data has another horizon or estimand. The rule is "
                f"evaluated on its own: the {own or 'outcome as it is'}.",
                DesignWarning,
            )
        if analysis.clusters is not None and model is None:
            warn(_CLUSTERS_NOT_FOUND, CovarianceWarning)
        for message, category in judged.concerns:
            warn(message, category)
        return judged

    def recommendations(self, data: Any) -> pd.Series:
        analysis, rows = self.analysis, self.analysis.covariates(data)
        arms, name = analysis.terms.arms, analysis.layout.treatment_name
        arms_given = label_series(arms, self.policy.recommend(rows), rows.kept, rows.index, name)
        if (beyond := analysis.extrapolated(rows, fitted=data is None)).any():
            arms_given.attrs["extrapolated"] = tuple(rows.index[rows.kept][beyond])
            warn(
                f"{beyond.sum():,} of these recommendations are extrapolations: no such patient "
                "had one of the arms. Their labels are in .attrs['extrapolated'], and summary() "
                "describes them.",
                PropensityWarning,
            )
        return arms_given

    def final_choice(self) -> Array:
        """The arm that the policy gives each of the fitted rows."""
        return self.policy.recommend(self.analysis.covariates(None))

    def value(self, data: Any, method: str) -> tuple[Values, Caption]:
        check_option("method", method, ValueMethod)
        judged, costs = self.held_out(data), self.policy.costs
        final = {} if self.policy.is_fixed else {"rule": self.final_choice()}
        values = estimate_values(judged, {"rule": judged.choice}, method, final, costs)
        return values, held_out_caption(judged, costs)

    def validation(
        self, data: Any, pair: tuple[int, int], n_groups: int
    ) -> tuple[Validation, Caption]:
        judged = self.held_out(data)
        caption = held_out_caption(judged)
        cautions = [*caption.cautions, *self.analysis.outcome.validation_notes]
        return validate_pair(judged, *pair, n_groups), replace(caption, cautions=cautions)

    def with_users(self, policy: Policy) -> PolicyRecord:
        return PolicyRecord(self.analysis, UsersRule.of(policy, self.analysis.data))
