"""The validated arrays from which everything is computed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdlearn.data.columns.ordering import joint_ranks
from sdlearn.data.samples.design import StudyDesign
from sdlearn.options import Array

_GLANCE = 1_000


@dataclass(frozen=True, eq=False)
class FormulaMatrix:
    """A nuisance formula's matrix, n×q; or n×K×q when the formula names the treatment."""

    text: str
    matrix: Array


@dataclass(frozen=True, eq=False)
class Source:
    """Where a nuisance function comes from: known values, candidates to learn it, or neither.

    A candidate is a learner's name, a `FormulaMatrix` or a scikit-learn estimator.
    """

    known: Array | None = None
    candidates: tuple[Any, ...] = ()

    @property
    def absent(self) -> bool:
        return self.known is None and not self.candidates

    @property
    def formulas(self) -> list[FormulaMatrix]:
        return [one for one in self.candidates if isinstance(one, FormulaMatrix)]

    def take(self, rows: Array) -> Source:
        candidates = tuple(
            _taken(one, rows) if isinstance(one, FormulaMatrix) else one for one in self.candidates
        )
        return Source(_taken(self.known, rows), candidates)


@dataclass(frozen=True, eq=False)
class CensoredTimes:
    """What is kept once censored times have been replaced by a response.

    `seen` is the response if no censored row had had the event. `uncensored` is each row's chance
    of remaining so until the horizon. The models are named. `variance` is that of the
    response under each arm, as they imply it. `competing` is the response for the competing event.
    """

    time: Array
    seen: Array
    uncensored: Array
    event_model: str = ""
    censoring_model: str = ""
    variance: Array | None = None
    competing: Array | None = None


@dataclass(frozen=True, eq=False)
class Completion:
    """What is kept once missing outcomes have been replaced by a response.

    The outcome as it was `given`, its `chance` of being observed, and its `residual` if it was.
    """

    given: Array
    chance: Array
    residual: Array


@dataclass(frozen=True, eq=False)
class Visits:
    """Each row's `time`, as a number. Where that stands for a label, the `labels` in order."""

    time: Array | None = None
    labels: tuple[Any, ...] = ()
    ordered: bool = True


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Of a time to an event: how each time ended, and what accounts for the censoring."""

    status: Array | None = None
    status_coding: str = ""
    time_unit: str = ""
    censoring: Source = Source()
    adjustment: CensoredTimes | None = None


@dataclass(frozen=True, eq=False)
class Missingness:
    """With `dropout`, a missing outcome has a stand-in. `auxiliary` may hold NaN."""

    has_outcome: Array | None = None
    dropout: Source = Source()
    auxiliary: Array | None = None
    auxiliary_text: str = ""
    completion: Completion | None = None


def _taken(value: Any, rows: Array) -> Any:
    """With every array, in whatever record, cut down to these rows."""
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, Source | StudyDesign):
        return value.take(rows)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {one.name: _taken(getattr(value, one.name), rows) for one in fields(value)}
        return replace(value, **parts)
    return value


@dataclass(frozen=True, eq=False)
class Scaling:
    """The change of units that gives the rule's columns mean 0 and variance 1.

    All algebra runs in these units, so a covariate's own units cannot cost precision.
    """

    centre: Array
    scale: Array
    constant: int | None

    @classmethod
    def of(cls, exog: Array) -> Scaling:
        flat = is_flat(exog)
        constants = np.flatnonzero(flat & (exog[0] != 0))
        constant = int(constants[0]) if len(constants) else None
        centre = np.zeros(exog.shape[1])
        if constant is not None:
            centre = np.where(flat, exog[0], exog.mean(axis=0))
            centre[constant] = 0.0
        deviation = exog - centre
        scale = np.sqrt(np.einsum("ij,ij->j", deviation, deviation) / len(exog))
        if constant is not None:
            scale[flat] = 1.0
            scale[constant] = exog[0, constant]
        return cls(centre, np.where(scale == 0, 1.0, scale), constant)

    def apply(self, exog: Array) -> Array:
        if self.constant is None:
            return exog / self.scale
        ones = exog[:, [self.constant]] / self.scale[self.constant]
        standard = exog - ones * self.centre
        standard /= self.scale
        return standard

    @property
    def to_original(self) -> Array:
        """The p×p matrix that takes coefficients back to the user's units."""
        matrix = np.diag(1 / self.scale)
        if self.constant is not None:
            matrix[self.constant] -= self.centre / self.scale / self.scale[self.constant]
        return matrix


def is_flat(matrix: Array) -> Array:
    """Which columns are constant, up to rounding."""
    if matrix.ndim == 2 and len(matrix) > _GLANCE:
        # A column that spans more than rounding on its first rows does so on all of them.
        flat = is_flat(matrix[:_GLANCE])
        flat[flat] = [_is_flat(matrix[:, k]) for k in np.flatnonzero(flat)]
        return flat
    return _is_flat(matrix)


def _is_flat(matrix: Array) -> Array:
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    return high - low <= 8 * np.finfo(float).eps * np.maximum(abs(low), abs(high))


def standardise(matrix: Array) -> Array:
    """The columns that vary, with mean 0 and variance 1."""
    varying = matrix[:, ~is_flat(matrix)]
    varying -= varying.mean(axis=0)
    varying /= varying.std(axis=0)
    return varying


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set: complete rows only, with the reference as arm 0.

    `unsupported` is n×K: whether the row lies in a region where nobody had the arm.
    """

    outcome: Array
    arm: Array
    arms: tuple[Any, ...]
    exog: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]
    controls: Array
    design: StudyDesign
    propensity: Source
    main_effect: Source
    variance: Source
    control_names: tuple[str, ...] = ()
    exposure: Array | None = None
    visits: Visits = Visits()
    follow_up: FollowUp = FollowUp()
    missing: Missingness = Missingness()
    unsupported: Array | None = None

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def seen_outcome(self) -> Array:
        """To tell which rows differ, as an adjusted response does even with no event."""
        adjustment = self.follow_up.adjustment
        return self.given_outcome if adjustment is None else adjustment.seen

    @property
    def given_outcome(self) -> Array:
        """The outcome before any missing ones were replaced by a response."""
        return self.outcome if self.missing.completion is None else self.missing.completion.given

    @cached_property
    def arm_sizes(self) -> Array:
        return np.bincount(self.arm, minlength=self.n_arms)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.exog)

    @cached_property
    def standard_exog(self) -> Array:
        return self.scaling.apply(self.exog)

    @cached_property
    def n_modifiers(self) -> int:
        return int(np.count_nonzero(~is_flat(self.exog)))

    @cached_property
    def covariates(self) -> Array:
        """What the nuisance models see: the rule's varying columns, then the controls."""
        return standardise(np.hstack([self.exog, self.controls]))

    @cached_property
    def all_covariates(self) -> Array:
        """`covariates`, then whatever else a nuisance formula names."""
        covariates, arms = self.covariates, np.eye(self.n_arms)[self.arm]
        for design in self.nuisance_designs:
            matrix = design.matrix
            more = standardise(matrix if matrix.ndim == 2 else self.observed(matrix))
            by_arm = ((arms.T @ more) ** 2 / self.arm_sizes[:, None]).sum(axis=0)
            alike = np.maximum(abs(covariates.T @ more).max(axis=0, initial=0), by_arm) / self.n
            covariates = np.hstack([covariates, more[:, alike < 1 - 1e-9]])
        return covariates

    @property
    def control_labels(self) -> tuple[str, ...]:
        """Older files have no `control_names`, and their controls are numbered."""
        return self.control_names or tuple(f"control{k + 1}" for k in range(self.controls.shape[1]))

    @cached_property
    def covariate_names(self) -> tuple[str, ...]:
        """A distinct name for each column of `covariates`."""
        names = [*self.names, *self.control_labels]
        flat = np.concatenate([is_flat(self.exog), is_flat(self.controls)])
        distinct: dict[str, None] = {}
        for position in np.flatnonzero(~flat):
            name, copy = names[position], 1
            while name in distinct or (copy > 1 and name in names):
                copy += 1
                name = f"{names[position]}_{copy}"
            distinct[name] = None
        return tuple(distinct)

    @property
    def adjusting_models(self) -> list[Source]:
        return [self.main_effect, self.propensity, self.follow_up.censoring, self.missing.dropout]

    @property
    def nuisance_designs(self) -> list[FormulaMatrix]:
        """The formulas of the models that adjust the comparison of the arms."""
        sources = self.follow_up.censoring, self.propensity, self.main_effect
        return [formula for source in sources for formula in source.formulas]

    def columns(self) -> Iterator[Array]:
        """All that a row holds but its arm and cluster, with the outcome last."""
        matrices = [one.matrix for one in (*self.nuisance_designs, *self.variance.formulas)]
        for matrix in (self.exog, self.controls, *(one for one in matrices if one.ndim == 2)):
            yield from matrix.T
        tables = [one for one in (self.propensity.known, self.variance.known) if one is not None]
        yield from map(self.observed, tables)
        others = self.exposure, self.follow_up.status, self.visits.time, self.design.sample_weight
        vectors = self.main_effect.known, *others, self.outcome
        yield from (one for one in vectors if one is not None)
        if self.missing.auxiliary is not None:
            yield from np.nan_to_num(self.missing.auxiliary).T

    @cached_property
    def _ranks(self) -> Array:
        return joint_ranks(self.columns(), self.n)

    @cached_property
    def arm_rank(self) -> Array:
        """A coding of the arms that ignores their labels, the reference and the rows' order."""
        moments = [np.bincount(self.arm, self._ranks**power, self.n_arms) for power in (2, 1, 0)]
        return np.argsort(np.lexsort([self.arm_appearance, *moments]))

    @cached_property
    def arm_appearance(self) -> Array:
        """Each arm's rank by first appearance."""
        return np.argsort(np.argsort([np.argmax(self.arm == arm) for arm in range(self.n_arms)]))

    def shuffled_rows(self, *ties: Array) -> Array:
        """The row numbers in a random order, which is the same however the data were sorted.

        Whatever draws rows by position takes them from here. `ties` tell equal rows apart.
        """
        ranks = self._ranks * self.n_arms + self.arm_rank[self.arm]
        groups = self.design.groups
        clusters = [] if groups is None else [np.bincount(groups, ranks)[groups]]
        order = np.lexsort([*ties, *clusters, ranks])
        return order[np.random.default_rng(0).permutation(self.n)]

    def observed(self, by_arm: Array) -> Array:
        """From an n×K table, each row's entry for the arm that it received."""
        return by_arm[np.arange(self.n), self.arm]

    def take(self, rows: Array) -> Sample:
        return _taken(self, rows)

    def with_design(self, **changes: Any) -> Sample:
        return replace(self, design=replace(self.design, **changes))
