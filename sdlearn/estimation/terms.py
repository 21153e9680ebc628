"""A rule's columns and arms, and the linear functions of B* that users ask about."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from sdlearn.data.columns.labels import shown_order
from sdlearn.data.samples.sample import Sample, Scaling
from sdlearn.estimation.simplex import contrast_vector, outcome_factor, vertices
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """A rule's columns and arms.

    It holds no patient's row. Coefficients are B* in the standard units of `scaling`. A rule with
    no intercept column has in `variation` the directions along which its rows differ.
    """

    arms: tuple[Any, ...]
    names: tuple[str, ...]
    terms: tuple[str, ...]
    scaling: Scaling
    variation: Array | None = None

    @classmethod
    def of(cls, sample: Sample) -> Terms:
        variation = None
        if sample.scaling.constant is None:
            covariance = np.atleast_2d(np.cov(sample.standard_exog, rowvar=False))
            values, vectors = np.linalg.eigh(covariance)
            variation = vectors[:, values > 1e-10].T
        return cls(sample.arms, sample.names, sample.terms, sample.scaling, variation)

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def width(self) -> int:
        """Coefficients per column."""
        return self.n_arms - 1

    @property
    def axis_names(self) -> list[str]:
        return [f"u{k}" for k in range(1, self.n_arms)]

    @property
    def coefficient_names(self) -> list[str]:
        if self.n_arms == 2:
            return list(self.names)
        return [f"{name}:{axis}" for name in self.names for axis in self.axis_names]

    @cached_property
    def shown_place(self) -> Array:
        """Each column's place in a printed table, which has levels in a reader's order."""
        order = []
        for _, run in groupby(range(len(self.names)), self.terms.__getitem__):
            own = list(run)
            order += [own[k] for k in shown_order([self.names[j].removesuffix("]") for j in own])]
        return np.argsort(order)

    @cached_property
    def to_original(self) -> Array:
        return np.kron(self.scaling.to_original, np.eye(self.width))

    def in_data_units(self, coefficients: Array) -> Array:
        """B*, or a row of it for each row given, for the columns as the user gave them."""
        return (self.to_original @ coefficients.T).T

    def features(self, exog: Array) -> Array:
        """The columns on which the coefficients act."""
        return self.scaling.apply(exog)

    def decision(self, coefficients: Array, exog: Array) -> Array:
        """f(x) = Bᵀx."""
        return self.features(exog) @ coefficients.reshape(-1, self.width)

    def arm_effects(self, coefficients: Array, exog: Array) -> Array:
        """Equations 2 and 6: δ_a(x) for every arm, n×K. The rule picks the largest."""
        decision = self.decision(coefficients, exog)
        return decision @ vertices(self.n_arms).T / outcome_factor(self.n_arms)

    def effects(self, coefficients: Array, exog: Array) -> Array:
        """Each arm but the reference, against the reference."""
        effects = self.arm_effects(coefficients, exog)
        return effects[:, 1:] - effects[:, :1]

    def contrasts(self, coefficients: Array) -> Array:
        """Each column's coefficient for each arm against the reference, in the data's units."""
        vectors = [contrast_vector(self.n_arms, k, 0) for k in range(1, self.n_arms)]
        return (self.to_original @ coefficients).reshape(-1, self.width) @ np.transpose(vectors)

    def effect_functionals(self, exog: Array, first: int, second: int) -> Array:
        return np.kron(self.features(exog), contrast_vector(self.n_arms, first, second))

    def contrast_functionals(
        self, first: int, second: int, reported: Array | None = None
    ) -> tuple[Array, Array]:
        """The columns that one contrast estimates, given the `reported` part of B*, and how."""
        vector = contrast_vector(self.n_arms, first, second)
        present: Any = np.ones(len(self.names), dtype=bool)
        if reported is not None:
            present = (reported.reshape(-1, self.width) & (abs(vector) > 1e-12)).any(axis=1)
        return np.flatnonzero(present), np.kron(self.scaling.to_original[present], vector)

    def against_reference(self, reported: Array | None = None) -> Array:
        others = range(1, self.n_arms)
        return np.vstack([self.contrast_functionals(k, 0, reported)[1] for k in others])

    def modifier_functionals(self, reported: Array) -> Array:
        """These are all zero if the effect is the same for everyone."""
        if self.variation is not None and reported.all():
            return np.kron(self.variation, np.eye(self.width))
        column = np.repeat(np.arange(len(self.names)), self.width)
        return np.eye(len(column))[reported & (column != self.scaling.constant)]


def best_arms(arm_effects: Array, maximize: bool) -> Array:
    return (arm_effects if maximize else -arm_effects).argmax(axis=1)
