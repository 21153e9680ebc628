"""Hazard ratios over all follow-up, with the log-rank test, the medians and Gray's test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from sdlearn.data.samples.subgroups import Partition
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.evaluation.conventional.efron import CoxFit, EventTimes, fit_cox
from sdlearn.evaluation.conventional.medians import Medians
from sdlearn.evaluation.conventional.panel import orthogonal_basis
from sdlearn.evaluation.conventional.rank_tests import gray_pvalue, logrank_pvalue
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.effects import NO_EVENTS, NO_FIT, Effects
from sdlearn.evaluation.estimators.base import Estimator, ignored_propensities, refitted_levels
from sdlearn.evaluation.estimators.direct import Contrasts, DirectEstimator
from sdlearn.evaluation.means import ArmMeans
from sdlearn.exceptions import Concern, InputError
from sdlearn.facts import Fact, Topic, p_clause
from sdlearn.inference.covariance import with_covariance
from sdlearn.options import Array
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.numeric import Outcome

_EVENTS_PER_COEFFICIENT = 2
_FEW_CLUSTERS = 30
_NOT_PROPORTIONAL = 0.01
_INFINITE, _INFINITE_ERROR = 15.0, 100.0  # a log hazard ratio, and its standard error
_CHEAP_ROWS = 200_000
_CAUSE_SPECIFIC = (
    "A cause-specific hazard ratio takes the competing event as censoring, and so does the "
    "log-rank test. Neither says whether fewer patients have the event."
)


class Cox(DirectEstimator):
    """Cox's model with the arm alone, stratified by any strata."""

    name, label, is_adjusted = "unadjusted", "Cox, all follow-up", False
    scales = ("hazard_ratio",)
    omitted = (Topic.ESTIMAND, Topic.HORIZON, Topic.CENSORED)

    def check(self) -> None:
        super().check()
        self.whole.kind.check_has_times("scale='hazard_ratio'")

    @cached_property
    def _timeline(self) -> Timeline:
        return replace(self.trial.kind.timeline(self.trial.sample), horizon=np.inf)

    @property
    def _has_competing(self) -> bool:
        return bool(self._timeline.competing.any())

    @cached_property
    def competing(self) -> Estimator | None:
        """The competing event may come only after the horizon, and so have no scores."""
        if not self._has_competing:
            return None
        sample, scores = self.whole.sample, self.whole.scores
        status = self.whole.kind.timeline(sample).exchanged.status
        exchanged = replace(scores.sample, follow_up=replace(sample.follow_up, status=status))
        return replace(self, whole=replace(self.whole, scores=replace(scores, sample=exchanged)))

    @property
    def quantity(self) -> tuple[str, str]:
        return "hazard", "{}"

    @property
    def maximize(self) -> bool:
        """The model's own argument is of the time, which a larger hazard shortens."""
        return not self.whole.kind.maximizes(self.whole.settings.maximize)

    @property
    def description(self) -> str:
        design = self.trial.design
        strata = "" if design.strata is None else f", stratified by {design.strata_name}"
        robust = "" if design.is_simple else ", with a robust variance"
        return f"Cox's model over all follow-up, with Efron's ties{strata}{robust}"

    @property
    def adjusted_for(self) -> str:
        return "no covariates" if self.trial.design.strata is None else "the strata alone"

    @property
    def facts(self) -> list[Fact]:
        timeline, n_arms = self._timeline, self.trial.sample.n_arms
        last = timeline.time.max()
        end = f"{last:{'.3g' if last < 100 else '.0f'}} {timeline.unit}".strip()
        facts: list[Fact] = [
            (Topic.BETTER, f"a {'larger' if self.maximize else 'smaller'} hazard"),
            (
                Topic.EVENTS,
                f"{timeline.event.sum()} over all follow-up, which ends at {end}",
            ),
        ]
        if self._has_competing:
            facts.append((Topic.COMPETING, f"{timeline.competing.sum()} over all follow-up"))
        if n_arms > 2:
            tests = self._pvalues(range(n_arms)).values()
            facts.append(("All arms", "; ".join(f"{label}, {p_clause(p)}" for label, p in tests)))
        return facts

    @property
    def concerns(self) -> list[Concern]:
        return []

    @property
    def cautions(self) -> list[str]:
        design, (fit, arms) = self.trial.design, self._fit(np.arange(self.trial.sample.n))
        cautions = ignored_propensities(self.trial.sample, "Cox's model")
        if self._has_competing:
            gray = (
                " Gray's test does."
                if design.is_simple
                else " Gray's test, which does, allows for no groups or sample_weight."
            )
            cautions.append(_CAUSE_SPECIFIC + gray)
        if design.n_units < _FEW_CLUSTERS and design.groups is not None:
            cautions.append(f"With only {design.n_units} clusters the intervals may be too narrow.")
        if (
            fit is not None
            and (pvalue := fit.proportionality_pvalue(len(arms))) < _NOT_PROPORTIONAL
        ):
            cautions.append(
                f"The hazards are clearly not proportional ({p_clause(pvalue)}), so this ratio is "
                "an average that depends on the follow-up. Report the effect at the horizon too."
            )
        return cautions

    @property
    def shown_beside(self) -> Effects | None:
        return self._ratios() if self.trial.sample.n < _CHEAP_ROWS else None

    def _ratios(self) -> Effects:
        effects = super().effects(self.scales[0])
        # The tables then count events, and not clusters.
        counts = replace(effects.counts, clusters=None)
        return replace(
            effects, counts=counts, measure="cause-specific " * self._has_competing + "hazard ratio"
        )

    @cached_property
    def means(self) -> ArmMeans:
        """It has none, but only each arm's share with the event."""
        sample = self.trial.sample
        whole = replace(sample, outcome=1.0 * self._timeline.event)
        counts = Counts.of(whole, Outcome(), self._rows)
        empty = np.full(counts.rows.shape, np.nan)
        return ArmMeans.of_model(empty, np.zeros((empty.size, empty.size)), counts)

    def _covariates(self, rows: Array) -> Array | None:
        """None if the events are too few for them."""
        return np.empty((len(rows), 0))

    def _fit(self, rows: Array) -> tuple[CoxFit | None, list[int]]:
        """With the arms that have a coefficient. One with no events leaves every risk set."""
        fits, key = self.trial.fitted_models, (type(self), self.versus, rows.tobytes())
        if key not in fits:
            arm, timeline = self.trial.sample.arm[rows], self._timeline
            with_events = np.unique(arm[timeline.event[rows]])
            arms = [one for one in self._others if {one, self.versus} <= {*with_events}]
            design, covariates = self.trial.design.take(rows), self._covariates(rows)
            time = np.where(np.isin(arm, with_events), timeline.time[rows], -np.inf)
            columns = 1.0 * np.equal.outer(arm, arms)
            columns = columns if covariates is None else np.hstack([columns, covariates])
            fits[key] = (
                fit_cox(EventTimes(time, timeline.event[rows], design), columns) if arms else None,
                arms,
            )
        return fits[key]

    def contrasts(self, rows: Array, scale: str) -> Contrasts:
        (fit, arms), design = self._fit(rows), self.trial.design.take(rows)
        values, influence = (
            np.zeros(len(self._others)),
            np.zeros((design.n_units, len(self._others))),
        )
        reasons = np.array([NO_FIT if one in arms else NO_EVENTS for one in self._others], object)
        if fit is not None:
            own = np.arange(len(arms))
            # A ratio that is infinite, or that the strata or covariates hide, has no information.
            lost = (
                abs(np.eye(len(fit.bread)) - fit.bread @ fit.information()).max(axis=0)[own] > 1e-4
            )
            variances, is_finite = fit.bread.diagonal()[own], abs(fit.coefficients[own]) < _INFINITE
            own = own[~lost & is_finite & (variances > 0) & (variances < _INFINITE_ERROR**2)]
            places, parts = (
                [self._others.index(arms[k]) for k in own],
                fit.scores() @ fit.bread[:, own],
            )
            if design.is_simple:
                parts = with_covariance(parts, fit.bread[np.ix_(own, own)])
            values[places], influence[:, places], reasons[places] = fit.coefficients[own], parts, ""
        return Contrasts(values, influence, list(reasons))

    def _pvalues(self, arms: Sequence[int]) -> dict[str, tuple[str, float]]:
        rows, timeline = np.flatnonzero(np.isin(self.trial.sample.arm, arms)), self._timeline
        time, arm, design = (
            timeline.time[rows],
            self.trial.sample.arm[rows],
            self.trial.design.take(rows),
        )
        label = "Log-rank" if design.is_simple else "Robust log-rank"
        tests = {"logrank": (label, logrank_pvalue(time, timeline.event[rows], arm, design))}
        if self._has_competing and design.is_simple:
            tests["gray"] = (
                "Gray's",
                gray_pvalue(time, timeline.status[rows], arm, design.given_strata),
            )
        return tests

    def effects(self, scale: str) -> Effects:
        effects, timeline = self._ratios(), self._timeline
        if self.sets is not None:
            return effects
        pairs = [self._pvalues([arm, self.versus]) for arm in self._others]
        tests = {
            name: (label, np.array([one[name][1] for one in pairs]))
            for name, (label, _) in pairs[0].items()
        }
        if self._has_competing:  # the event may never come, so it has no median time
            return replace(effects, tests=tests)
        medians = Medians.of(
            timeline.time, timeline.event, self.trial.sample.arm, self.trial.design
        )
        return replace(effects, tests=tests, medians=medians)


class AdjustedCox(Cox):
    """With the terms and the controls too."""

    name, label, is_adjusted = "ancova", "", True

    def check(self) -> None:
        super().check()
        if self._covariates(np.arange(self.trial.sample.n)) is None:
            raise InputError(
                f"Cox's model needs {_EVENTS_PER_COEFFICIENT} events for each coefficient, and "
                f"{self._timeline.event.sum()} are too few for the terms and controls. Use fewer, "
                "or method='unadjusted'."
            )

    @property
    def adjusted_for(self) -> str:
        return adjusted_for(self.trial.sample)

    @property
    def cautions(self) -> list[str]:
        conditional = (
            "This ratio compares patients with the same covariates, so it is usually further from "
            "1 than the unadjusted one. The log-rank test and any medians are not adjusted."
        )
        return [conditional, *super().cautions]

    def level_cautions(self, partitions: Sequence[Partition]) -> list[str]:
        return refitted_levels(
            partitions, lambda rows: self._covariates(self.own_rows(rows)) is None
        )

    def _covariates(self, rows: Array) -> Array | None:
        sample = self.trial.sample
        columns = pd.DataFrame(sample.covariates[rows])
        if not len(rows) or not columns.shape[1]:
            return np.empty((len(rows), 0))
        # Each stratum has a hazard of its own.
        within = (
            columns - columns.groupby(sample.design.given_strata[rows]).transform("mean")
        ).to_numpy()
        columns = within @ orthogonal_basis(within)
        needed = _EVENTS_PER_COEFFICIENT * (columns.shape[1] + sample.n_arms - 1)
        return (
            columns if self._timeline.event[rows].sum() >= needed or not columns.shape[1] else None
        )
