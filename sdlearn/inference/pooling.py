"""Rubin's rules, with Barnard and Rubin's degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.samples.records import Layout
from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_SAME_DESIGN = 1e-8


@dataclass(frozen=True, eq=False)
class Imputed:
    """The estimates from several imputations.

    `values` has a row for each imputation. `within` is the mean of their covariances.
    """

    values: Array
    within: Array

    @property
    def mean(self) -> Array:
        return self.values.mean(axis=0)

    @property
    def added(self) -> Array:
        """The covariance that the missing values add."""
        m, deviations = len(self.values), self.values - self.mean
        return (1 + 1 / m) * deviations.T @ deviations / (m - 1)

    @property
    def total(self) -> Array:
        return self.within + self.added

    def share(self, functionals: Array) -> Array:
        """λ: the share of each function's variance that is due to the missing values."""
        added = np.einsum("ij,ij->i", functionals @ self.added, functionals)
        total = np.einsum("ij,ij->i", functionals @ self.total, functionals)
        return np.clip(added / np.maximum(total, 1e-300), 0, 1 - 1e-12)

    def df(self, functionals: Array, complete: Array | float) -> Array:
        """`complete` are the degrees of freedom had nothing been missing."""
        share = self.share(functionals)
        return _with_finite_sample(share**2 / (len(self.values) - 1), share, complete)


def _with_finite_sample(
    inverse_df: Array | float, share: Array | float, complete: Array | float
) -> Array:
    inverse = 1 / np.asarray(complete, dtype=float)
    observed = inverse * (1 + 3 * inverse) / (1 + inverse) / (1 - share)
    return np.asarray(1 / np.maximum(inverse_df + observed, 1e-300))


def pooled_f_test(
    wald: float, spread: float, count: int, m: int, complete: float
) -> tuple[float, int, float]:
    """The D1 test of Li, Raghunathan and Rubin, with Barnard and Rubin's bound on its denominator.

    Under the mean covariance, `wald` is the statistic of the mean estimate, and `spread` is the
    sum of the statistics of the imputations' deviations from it.
    """
    increase = (1 + 1 / m) * spread / (m - 1) / count
    share, t = increase / (1 + increase), count * (m - 1)
    if count == 1 or t <= 4:
        inverse_df = 2 * share**2 / (t * (1 + 1 / count))
    else:
        inverse_df = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
    df = float(_with_finite_sample(inverse_df, share, complete))
    return wald / count / (1 + increase), count, df


@dataclass(frozen=True, eq=False)
class PooledEstimate(Estimate):
    """An estimate by Rubin's rules.

    `parts` are the imputations' own estimates, in the same units.
    """

    parts: tuple[Estimate, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Estimate]) -> PooledEstimate:
        imputed, first = _imputed(parts), parts[0]
        df = float(np.mean([part.df for part in parts]))
        kind, clusters = first.cov_type, first.n_clusters
        return cls(imputed.mean, imputed.total, kind, df, True, clusters, parts=tuple(parts))

    @property
    def imputed(self) -> Imputed:
        return _imputed(self.parts)

    def df_of(self, functionals: Array) -> Array:
        complete = [np.broadcast_to(one.df_of(functionals), len(functionals)) for one in self.parts]
        return self.imputed.df(functionals, np.mean(complete, axis=0))

    def missing_information(self, functionals: Array) -> Array:
        """The share of each function's information that the missing values took."""
        share = self.imputed.share(functionals)
        return share + (1 - share) * 2 / (self.df_of(functionals) + 3)

    def f_test(self, functionals: Array, null: Array) -> tuple[float, int, float]:
        within = Estimate(self.coefficients, self.imputed.within, self.cov_type, self.df)
        wald, count = within.wald(functionals, null)
        gaps, zero = self.imputed.values - self.coefficients, np.zeros_like(null)
        spread = sum(replace(within, coefficients=gap).wald(functionals, zero)[0] for gap in gaps)
        complete = float(np.mean([part.f_test(functionals, null)[2] for part in self.parts]))
        if self.cov_type == "CR2":  # as Hotelling's statistic is scaled in each imputation
            wald *= complete / (complete + count - 1)
        return pooled_f_test(wald, spread, count, len(self.parts), complete)


def _imputed(parts: Sequence[Estimate]) -> Imputed:
    values = np.array([part.coefficients for part in parts])
    return Imputed(values, np.mean([part.covariance for part in parts], axis=0))


def in_other_units(estimate: Estimate, change: Array) -> Estimate:
    """The estimate of `change` times the coefficients."""
    return replace(
        estimate,
        coefficients=change @ estimate.coefficients,
        covariance=change @ estimate.covariance @ change.T,
        moments=estimate.moments and replace(estimate.moments, root=change @ estimate.moments.root),
    )


def learned_constants(layout: Layout) -> str:
    """What the rule's formula took from its rows, as text that can be compared."""
    if (rule := layout.rule) is None:
        return ""
    with np.printoptions(precision=14, threshold=10**6):
        factors = rule.learned()["factors"].values()
        return repr(
            [[one[key] for key in ("levels", "statistics", "transforms")] for one in factors]
        )


def change_of_columns(first: Layout, ours: Sample | None, other: Layout, width: int) -> Array:
    """From the coefficients of the `other`'s columns to those of the `first`'s.

    A term such as ``center(x)`` learns its constants from the rows, and so from the imputation.
    `ours` are the first's rows, if they were kept.
    """
    if learned_constants(first) == learned_constants(other):
        return np.eye(width)
    if ours is not None:
        assert first.rule is not None and other.rule is not None
        with suppress(InputError):
            theirs = other.rule.new_matrix(first.rule.columns, ours.n)
            change = np.linalg.lstsq(ours.standard_exog, theirs, rcond=None)[0]
            gap = abs(ours.standard_exog @ change - theirs).max(axis=0)
            if (gap <= _SAME_DESIGN * abs(theirs).max(axis=0)).all():
                return np.asarray(ours.scaling.to_original @ change)
    raise InputError(
        "A term of the formula takes its knots, cuts, centre or levels from an imputed column, so "
        "its coefficients mean something else in each imputation. Write the constants out, as in "
        "I(age - 60) or bs(age, knots=[50, 70], lower_bound=18, upper_bound=100)."
    )


def pooled_estimate(
    estimates: Sequence[Estimate], terms: Sequence[Terms], changes: Sequence[Array]
) -> PooledEstimate:
    """In the standard units of the first imputation's terms. `changes` are those of the columns."""
    to_first, identity = np.linalg.inv(terms[0].scaling.to_original), np.eye(terms[0].width)
    return PooledEstimate.of(
        [
            in_other_units(estimate, np.kron(to_first @ change @ own.scaling.to_original, identity))
            for estimate, own, change in zip(estimates, terms, changes, strict=True)
        ]
    )
