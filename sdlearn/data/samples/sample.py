"""The validated arrays from which everything is computed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sdlearn.data.columns.ordering import joint_ranks
from sdlearn.data.columns.status import read_status
from sdlearn.data.columns.values import as_numbers
from sdlearn.data.columns.visits import read_visits
from sdlearn.data.columns.weights import read_weights
from sdlearn.options import Array

_GLANCE = 1_000


@dataclass(frozen=True, eq=False)
class Design:
    """A nuisance formula's matrix, n×q; or n×K×q when the formula names the treatment."""

    text: str
    matrix: Array


@dataclass(frozen=True, eq=False)
class Source:
    """Where a nuisance function comes from: known values, candidates to learn it, or neither.

    A candidate is a learner's name, a `Design` or a scikit-learn estimator.
    """

    known: Array | None = None
    candidates: tuple[Any, ...] = ()

    @property
    def absent(self) -> bool:
        return self.known is None and not self.candidates

    def take(self, rows: Array) -> Source:
        return Source(
            None if self.known is None else self.known[rows],
            tuple(
                Design(one.text, one.matrix[rows]) if isinstance(one, Design) else one
                for one in self.candidates
            ),
        )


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


def _taken(record: Any, rows: Array) -> Any:
    """A record with each of its arrays, and of its parts, cut down to these rows."""
    parts = {one.name: getattr(record, one.name) for one in fields(record)}
    taken: dict[str, Any] = {
        name: one[rows] for name, one in parts.items() if isinstance(one, np.ndarray)
    }
    taken |= {name: one.take(rows) for name, one in parts.items() if isinstance(one, Source)}
    taken |= {
        name: _taken(one, rows)
        for name, one in parts.items()
        if isinstance(one, CensoredTimes | Completion)
    }
    return replace(record, **taken)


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


@dataclass(frozen=True)
class RowColumn:
    """A model's `argument` that is one more column, and how to `read` it.

    That takes the column, its name, and the values of the arguments that say how it is `coded`.
    """

    argument: str
    read: Callable[..., Array]
    coded: tuple[str, ...]


def _row_column(argument: str, read: Callable[..., Array], *coded: str) -> Any:
    """The one declaration of such a column. It is then read, subset and saved with the others."""
    return field(default=None, metadata={"column": RowColumn(argument, read, coded)})


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set: complete rows only, with the reference as arm 0."""

    outcome: Array
    arm: Array
    arms: tuple[Any, ...]
    exog: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]
    controls: Array
    groups: Array | None
    propensity: Source
    main_effect: Source
    variance: Source
    control_names: tuple[str, ...] = ()
    exposure: Array | None = _row_column("exposure", as_numbers)
    status: Array | None = _row_column("status", read_status, "event", "competing")
    censoring: Source = Source()
    visit: Array | None = _row_column("time", read_visits)
    time_unit: str = ""
    adjustment: CensoredTimes | None = None
    visit_labels: tuple[Any, ...] = ()
    visits_ordered: bool = True
    status_coding: str = ""
    sample_weight: Array | None = _row_column("sample_weight", read_weights)
    strata: Array | None = None
    strata_name: str = ""
    # Whether the strata are known to share one allocation, from the dropped rows too.
    one_allocation: bool = False
    # With `dropout`, a missing outcome has a stand-in, and `auxiliary` may hold NaN.
    has_outcome: Array | None = None
    dropout: Source = Source()
    auxiliary: Array | None = None
    auxiliary_text: str = ""
    completion: Completion | None = None
    # n×K: whether the row lies in a region where nobody had the arm.
    unsupported: Array | None = None

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def n_units(self) -> int:
        """How many are independent: the clusters, or else the rows."""
        return self.n if self.groups is None else int(self.groups.max()) + 1

    @property
    def seen_outcome(self) -> Array:
        """To tell which rows differ, as an adjusted response does even with no event."""
        return self.given_outcome if self.adjustment is None else self.adjustment.seen

    @property
    def given_outcome(self) -> Array:
        """The outcome before any missing ones were replaced by a response."""
        return self.outcome if self.completion is None else self.completion.given

    @property
    def case_weights(self) -> Array:
        """The sampling weights, or ones."""
        return np.ones(self.n) if self.sample_weight is None else self.sample_weight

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
        found, arms = self.covariates, np.eye(self.n_arms)[self.arm]
        for design in self.nuisance_designs:
            matrix = design.matrix
            more = standardise(matrix if matrix.ndim == 2 else self.observed(matrix))
            by_arm = ((arms.T @ more) ** 2 / self.arm_sizes[:, None]).sum(axis=0)
            alike = np.maximum(abs(found.T @ more).max(axis=0, initial=0), by_arm) / self.n
            found = np.hstack([found, more[:, alike < 1 - 1e-9]])
        return found

    @cached_property
    def covariate_names(self) -> tuple[str, ...]:
        """A distinct name for each column of `covariates`."""
        numbered = [f"control{k + 1}" for k in range(self.controls.shape[1])]
        names = [*self.names, *(self.control_names or numbered)]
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
    def nuisance_designs(self) -> list[Design]:
        """The formulas of the models that adjust the comparison of the arms."""
        sources = self.censoring, self.propensity, self.main_effect
        return [one for source in sources for one in source.candidates if isinstance(one, Design)]

    def columns(self) -> Iterator[Array]:
        """All that a row holds but its arm and cluster, with the outcome last."""
        formulas = [one for one in self.variance.candidates if isinstance(one, Design)]
        matrices = [one.matrix for one in (*self.nuisance_designs, *formulas)]
        for matrix in (self.exog, self.controls, *(one for one in matrices if one.ndim == 2)):
            yield from matrix.T
        tables = [one for one in (self.propensity.known, self.variance.known) if one is not None]
        yield from map(self.observed, tables)
        others = [getattr(self, name) for name in ROW_COLUMNS]
        vectors = self.main_effect.known, *others, self.outcome
        yield from (one for one in vectors if one is not None)
        if self.auxiliary is not None:
            yield from np.nan_to_num(self.auxiliary).T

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
        first = [np.argmax(self.arm == arm) for arm in range(self.n_arms)]
        return np.argsort(np.argsort(first))

    def shuffled_rows(self, *ties: Array) -> Array:
        """The row numbers in a random order, which is the same however the data were sorted.

        Whatever draws rows by position takes them from here. `ties` tell equal rows apart.
        """
        ranks = self._ranks * self.n_arms + self.arm_rank[self.arm]
        clusters = [] if self.groups is None else [np.bincount(self.groups, ranks)[self.groups]]
        order = np.lexsort([*ties, *clusters, ranks])
        return order[np.random.default_rng(0).permutation(self.n)]

    def observed(self, by_arm: Array) -> Array:
        """From an n×K table, each row's entry for the arm that it received."""
        return by_arm[np.arange(self.n), self.arm]

    def take(self, rows: Array) -> Sample:
        taken: Sample = _taken(self, rows)
        return taken if taken.groups is None else replace(taken, groups=recode(taken.groups))


ROW_COLUMNS: dict[str, RowColumn] = {
    one.name: one.metadata["column"] for one in fields(Sample) if one.metadata
}


def recode(labels: Array) -> Array:
    """Labels as 0, 1, ... in order of first appearance."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def cluster_sums(values: Array, groups: Array | None) -> Array:
    """Rows summed within clusters; without clusters, each row is its own."""
    if groups is None:
        return values
    n = len(groups)
    return np.asarray(sparse.csc_matrix((np.ones(n), groups, np.arange(n + 1))) @ values)
