"""The mixed model for repeated measures, which takes missed visits as missing at random."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from sdlearn.data.samples.subgroups import Partition
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.data.samples.visit_checks import check_planned
from sdlearn.evaluation.conventional.imputation import Completed, Imputation
from sdlearn.evaluation.conventional.panel import Panel
from sdlearn.evaluation.conventional.reml import MixedFit, fit_mixed_model
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.estimators.base import Estimator, ignored_propensities
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.tipping import Shiftable
from sdlearn.exceptions import Concern, InputError
from sdlearn.facts import Fact, Topic
from sdlearn.inference.covariance import with_covariance
from sdlearn.options import Array

_CHEAP = 2e6  # rows times covariates times visits


@dataclass(frozen=True, eq=False)
class Level:
    """The `fit` to some of the `patients`, and the `visits` over which its means are averaged."""

    fit: MixedFit
    patients: Array
    visits: Array

    @property
    def functionals(self) -> Array:
        """Arms × coefficients."""
        unit = np.eye(len(self.fit.coefficients))
        return np.mean([unit[self.fit.panel.arm_columns(t)] for t in self.visits], axis=0)


class MixedModel(Estimator):
    """Within subgroups it is fitted anew to each level's patients."""

    name, label, models_missing = "mmrm", "Mixed model", True
    scales, needs_full_strata = ("difference", "ratio"), False
    jumps: ClassVar[bool] = False

    def check(self) -> None:
        super().check()
        sample, kind, instead = self.whole.sample, self.whole.kind, "Use method='aipw', with at=."
        kind.refuse(f"method={self.name!r}", link=instead, status=instead)
        if sample.visits.time is None:
            raise InputError(
                f"method={self.name!r} needs a model with groups and time: the patient and the "
                "visit."
            )
        if kind.events(sample) is not None:
            self.refuse("an outcome that is 0 or 1", instead)
        if sample.design.sample_weight is not None:
            self.refuse("sample_weight", instead)
        if sample.design.groups is not self.whole.scores.sample.design.groups:
            self.refuse(
                "the groups in cov_kwds", f"Its variance takes patients as independent. {instead}"
            )
        check_planned(sample, f"for method={self.name!r}")

    @property
    def description(self) -> str:
        return (
            "mixed model for repeated measures: each arm and covariate by visit, and an "
            "unstructured covariance, by REML, with Satterthwaite's degrees of freedom"
        )

    @property
    def assumption(self) -> str:
        return "missing at random given the arm, the covariates and the other visits"

    @property
    def adjusted_for(self) -> str:
        return adjusted_for(self.whole.sample)

    @property
    def facts(self) -> list[Fact]:
        sample, count = self.whole.sample, self.whole.design.n_units
        seen = sample.missing.has_outcome
        planned = count * len(self._times)
        missing = planned - (sample.n if seen is None else seen.sum())
        return [
            (
                Topic.NO_OUTCOME,
                f"{missing} of {planned} visits of {count} patients; {self.assumption}",
            )
        ]

    @property
    def concerns(self) -> list[Concern]:
        return []

    @property
    def cautions(self) -> list[str]:
        sample, fit = self.whole.sample, self._fit(np.arange(self.whole.design.n_units))
        cautions = ignored_propensities(sample, "The mixed model")
        if sample.missing.auxiliary is not None:
            cautions.append("The mixed model does not use auxiliary. method='aipw' does.")
        if not isinstance(fit, str) and fit.panel.unknown:
            cautions.append(
                f"The adjusted means, but not the effects, are rough, as {fit.panel.unknown}."
            )
        return cautions

    def level_cautions(self, partitions: Sequence[Partition]) -> list[str]:
        cautions = ["The model is fitted anew to each level's patients."]
        for one in partitions:
            for level, rows in zip(one.levels, one.rows, strict=True):
                if isinstance(fault := self._level(rows), str) and fault:
                    cautions.append(f"For {one.name} = {level}: {fault}")
        return cautions

    @property
    def shown_beside(self) -> ArmMeans | None:
        sample = self.whole.sample
        cost = sample.n * (sample.n_arms + sample.covariates.shape[1]) * len(self._times)
        return self.means if cost < _CHEAP else None

    @cached_property
    def _times(self) -> Array:
        return np.unique(np.asarray(self.whole.sample.visits.time))

    def _fit(self, patients: Array) -> MixedFit | str:
        """Or why there is none."""
        sample, fits = self.whole.sample, self.whole.fitted_models
        if (key := (MixedFit, patients.tobytes())) not in fits:
            rows = np.flatnonzero(np.isin(sample.design.units, patients))
            places = np.searchsorted(patients, sample.design.units[rows])
            own = sample.take(rows).with_design(groups=places)
            try:
                fits[key] = fit_mixed_model(Panel.of(own, self._times))
            except InputError as error:
                fits[key] = str(error)
        return fits[key]

    def _level(self, rows: Array) -> Level | str:
        """Or why there is none. A level is some patients, or some visits, or both."""
        units, times = self.whole.design.units, np.asarray(self.whole.sample.visits.time)
        patients, own = np.unique(units[rows]), np.unique(times[rows])
        if len(rows) == np.count_nonzero(np.isin(units, patients)):
            own = self._times
        elif len(rows) == np.count_nonzero(np.isin(times, own)):  # even those who missed them count
            patients = np.arange(self.whole.design.n_units)
        else:
            self.refuse(
                "subgroups that change between a patient's visits, or are blank at some",
                "Give each patient's value from baseline on all of their rows, and use at=.",
            )
        own = own if self.at is None else own[own == self.at]
        fit = self._fit(patients) if len(own) and len(rows) else ""
        return (
            fit if isinstance(fit, str) else Level(fit, patients, np.searchsorted(self._times, own))
        )

    @cached_property
    def _each(self) -> list[Level | None]:
        if self.levels is not None:
            return [None if isinstance(one, str) else one for one in map(self._level, self.levels)]
        if isinstance(level := self._level(np.arange(self.whole.sample.n)), str):
            raise InputError(level)
        return [level]

    def _estimated(self, level: Level) -> tuple[Array, Array]:
        """The arms' means, and their loadings on each patient's independent errors."""
        return level.functionals @ level.fit.coefficients, level.fit.loadings(level.functionals)

    def _completed(self, level: Level) -> Completed:
        fresh = Imputation(level.fit, self.jumps)
        return self.whole.fitted_models.setdefault((level.fit, self.jumps), fresh).completed(
            level.visits
        )

    def _covariance_errors(self) -> Array | None:
        size, count = len(self._times), self.whole.sample.n_arms
        nothing = np.zeros((size * (size + 1) // 2, count, count))
        return np.array(
            [one.fit.covariance_errors(one.functionals) if one else nothing for one in self._each]
        )

    @cached_property
    def means(self) -> ArmMeans:
        sample, each = self.trial.sample, self._each
        means = np.full((len(each), sample.n_arms), np.nan)
        loadings = np.zeros((self.whole.design.n_units, len(self._times), *means.shape))
        for k, level in enumerate(each):
            if level is not None:
                means[k], own = self._estimated(level)
                loadings[level.patients, : own.shape[1], k] = own
        flat = loadings.reshape(-1, means.size)
        counts = Counts.of(sample, self.trial.kind, self.sets or [np.arange(sample.n)])
        return ArmMeans.of_model(means, flat.T @ flat, counts, self._covariance_errors())

    def joint_df(self, scale: str, contrasts: Array) -> float:
        """Those of a Wishart matrix that is as variable."""
        functionals = contrasts @ self._functionals(scale)
        root = np.linalg.inv(
            np.linalg.cholesky(functionals @ self.means.covariance @ functionals.T)
        )
        by_level = np.split(root @ functionals, len(self._each), axis=1)
        by_fit: dict[MixedFit, Array] = {}
        for level, own in zip(self._each, by_level, strict=True):
            if level is not None and own.any():
                by_fit[level.fit] = by_fit.get(level.fit, 0) + own @ level.functionals
        variance = sum(np.sum(fit.covariance_errors(own) ** 2) for fit, own in by_fit.items())
        return float(len(contrasts) * (len(contrasts) + 1) / variance)

    def shiftable(self, scale: str) -> Shiftable:
        """With no shift it is the model's own estimate, and has the model's own variance."""
        (level,), sample = self._each, self.trial.sample
        assert level is not None
        completed = self._completed(level)
        of_means, of_slopes = np.split(completed.influence, [sample.n_arms], axis=1)
        of_means = with_covariance(
            of_means + self.jumps * completed.sampling, self.means.covariance
        )
        influence = np.hstack([of_means, of_slopes])
        return Shiftable.of(
            self.means,
            completed.slopes,
            influence.T @ influence,
            completed.imputed,
            sample,
            scale,
            self.versus,
        )
