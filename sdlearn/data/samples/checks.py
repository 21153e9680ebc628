"""Checks on a whole sample: can these columns support a rule at all?"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.arms import typo_advice
from sdlearn.data.columns.bulk import bulk
from sdlearn.data.samples.sample import Sample, is_flat, standardise
from sdlearn.exceptions import DesignWarning, InputError, warn
from sdlearn.options import Array, listing

_SINGULAR = 1e-12  # a ratio of eigenvalues, so 1e-6 in singular values
_FAR = 1e4  # times the range of the other values
_LEAST_ROWS_FOR_PATTERNS = 20
_LEAST_ROWS_IN_AN_ARM = 5  # below this not even a penalty can be cross-validated
_SHRINKING = "fit_regularized() and fit_kernel() shrink, and so take the terms as they are."
ALREADY_A_RATE = (
    "The outcome is already divided by the exposure, and would be divided by it again. Give the "
    "count or the total itself, with exposure."
)


def _is_a_rate(outcome: Array, exposure: Array) -> bool:
    """Whether the outcome times the exposure is a count, in some unit, while the outcome is not."""

    def counts(values: Array) -> bool:
        steps = values[values > 0] / np.min(values[values > 0], initial=np.inf)
        return any(np.allclose(one, one.round(), rtol=0, atol=1e-3) for one in (values, steps))

    varied = len(np.unique(exposure[outcome > 0])) > 2 and np.count_nonzero(outcome) >= 10
    rounded = np.allclose(outcome, outcome.round(2), rtol=0, atol=1e-6)  # as costs are
    return bool(varied) and not rounded and not counts(outcome) and counts(outcome * exposure)


def _with_outcome(sample: Sample) -> Sample:
    """Only these rows can identify anything."""
    seen = sample.missing.has_outcome
    return sample if seen is None or seen.all() else sample.take(np.flatnonzero(seen))


def check_sample(sample: Sample, outcome_name: str) -> None:
    """What must hold for any fit, penalised or not."""
    if is_flat(sample.outcome[:, None])[0]:
        raise InputError(f"The outcome {outcome_name!r} is constant, so there is nothing to learn.")
    if not 1e-100 < np.ptp(sample.outcome) < 1e100:
        raise InputError(f"The outcome {outcome_name!r} is too large or too small. Rescale it.")
    if sample.exposure is not None and _is_a_rate(sample.outcome, sample.exposure):
        raise InputError(ALREADY_A_RATE)
    flat = is_flat(sample.exog)
    if sample.scaling.constant is not None:
        flat[sample.scaling.constant] = False
    if flat.any():
        raise InputError(
            f"The column(s) {listing(np.array(sample.names)[flat])} are constant among the "
            "complete rows. Remove them from the rule."
        )
    names = np.array(sample.covariate_names)
    if sample.n >= _LEAST_ROWS_FOR_PATTERNS and len(names):
        _check_no_treatment(sample, names)
        seen = _with_outcome(sample)
        if seen.n >= _LEAST_ROWS_FOR_PATTERNS and len(seen.covariate_names):
            _check_no_outcome(seen, np.array(seen.covariate_names), outcome_name)


def _check_no_treatment(sample: Sample, names: Array) -> None:
    sums = np.eye(sample.n_arms)[sample.arm].T @ sample.covariates
    explained = (sums**2 / np.maximum(sample.arm_sizes, 1)[:, None]).sum(axis=0) / sample.n
    if copies := listing(names[explained > 1 - 1e-10]):
        raise InputError(
            f"The covariate(s) {copies} are fixed by the arm, so they are the "
            "treatment under another name. Remove them."
        )


def _check_no_outcome(sample: Sample, names: Array, outcome_name: str) -> None:
    covariates, outcome = sample.covariates, standardise(sample.outcome[:, None])[:, 0]
    slopes = outcome @ covariates / sample.n
    culprits = abs(slopes) > 1 - 1e-12
    if not culprits.any() and 2 * len(names) <= sample.n and len(names) <= 500:
        joint = np.linalg.lstsq(covariates.T @ covariates / sample.n, slopes, rcond=_SINGULAR)[0]
        if np.mean((outcome - covariates @ joint) ** 2) < 1e-14:
            culprits = abs(joint) > 1e-5
    if culprits.any():
        raise InputError(
            f"The outcome {outcome_name!r} is an exact function of the covariate(s) "
            f"{listing(names[culprits])}. Covariates must be measured before treatment."
        )


def _dependent_columns(matrix: Array, names: Sequence[str]) -> list[str]:
    """The columns that take part in a linear dependence."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    null = vectors[:, values <= _SINGULAR * values[-1]]
    return [name for name, row in zip(names, null, strict=True) if np.linalg.norm(row) > 1e-4]


def _far_value(sample: Sample, names: Sequence[str]) -> str:
    """Beside a value that is far enough out, all the others look equal."""
    for name in names:
        column = sample.exog[:, sample.names.index(name)]
        low, high = bulk(column)
        far = column[(column < low) | (column > high)]
        if high > low and np.ptp(column) > _FAR * (high - low):
            return (
                f"The column {name!r} has {len(far)} value(s) far from the rest, such as "
                f"{far[abs(far).argmax()]:g}, where the others lie between {low:g} and {high:g}. "
                "If that is a slip or a code for a missing value, correct it; if it is real, "
                "transform the column."
            )
    return ""


def _check_collinearity(sample: Sample) -> None:
    dependent = _dependent_columns(sample.standard_exog, sample.names)
    if far := _far_value(sample, dependent):
        raise InputError(far)
    if dependent:
        has_spline = any(name.startswith(("cr(", "cc(", "te(")) for name in dependent)
        raise InputError(
            f"The columns {listing(dependent, 12)} are collinear: one is a combination of the "
            "others. Remove one of them."
            + (" A cr(), cc() or te() spline needs constraints='center'." if has_spline else "")
            + f" {_SHRINKING}"
        )


def _gap_in_an_arm(sample: Sample) -> str | None:
    intercept = None if sample.scaling.constant is None else sample.names[sample.scaling.constant]
    for position, arm in enumerate(sample.arms):
        rows = sample.standard_exog[sample.arm == position]
        if len(rows) > len(sample.names):
            dependent = [one for one in _dependent_columns(rows, sample.names) if one != intercept]
            if dependent:
                return _far_value(sample, dependent) or (
                    f"In arm {arm!r} the column(s) {listing(dependent)} are constant or collinear, "
                    "as when a level is seen in only one arm, so the arms cannot be compared "
                    "there. Merge rare levels, or remove the term."
                )
    return None


def check_enough_rows(sample: Sample) -> None:
    n_terms = len(sample.names)
    n_coefficients = n_terms * (sample.n_arms - 1)
    if n_coefficients >= sample.n:
        widest = max(set(sample.terms), key=sample.terms.count)
        width = sample.terms.count(widest)
        raise InputError(
            f"The rule has {n_coefficients} coefficients but there are only {sample.n} rows. "
            "Use fit_regularized(), or fewer terms."
            + (f" The term {widest!r} alone has {width} columns." if width > 1 else "")
        )
    for position, (arm, size) in enumerate(zip(sample.arms, sample.arm_sizes, strict=True)):
        if size <= n_terms:
            advice = "Use fit_regularized(), or fewer terms."
            if size < _LEAST_ROWS_IN_AN_ARM:
                advice = "Correct its label if that is a slip, or leave the arm out."
            raise InputError(
                f"Arm {arm!r} is too small: {size} row(s) for {n_terms} coefficients per arm. "
                + (typo_advice(position, sample.arms, sample.arm_sizes) or advice)
            )


def check_unpenalised(sample: Sample, levels: Iterable[tuple[str, pd.Series]] = ()) -> None:
    """What least squares needs: every coefficient identified within every arm.

    `levels` are the rule's factors, by name.
    """
    levels, seen = list(levels), _with_outcome(sample)
    _check_identified(sample, levels)
    if seen is not sample:
        has_outcome = sample.missing.has_outcome
        try:
            _check_identified(seen, [(name, one[has_outcome]) for name, one in levels])
        except InputError as error:
            raise InputError(f"Among the rows that have an outcome: {error}") from None


def _check_identified(sample: Sample, levels: Iterable[tuple[str, pd.Series]]) -> None:
    check_enough_rows(sample)
    _check_collinearity(sample)
    if gap := _gap_in_an_arm(sample):
        raise InputError(f"{_lacking_levels(sample, levels) or gap} {_SHRINKING}")


def _lacking_levels(sample: Sample, factors: Iterable[tuple[str, pd.Series]]) -> str:
    empty_cells = []
    for name, column in factors:
        codes, levels = cols.codes_and_used_levels(column)
        for position, arm in enumerate(sample.arms):
            absent = np.setdiff1d(codes[codes >= 0], codes[sample.arm == position])
            if lacking := listing(levels[k] for k in absent):
                empty_cells.append(f"arm {arm!r} has no row where {name} is {lacking}")
    if not empty_cells:
        return ""
    return (
        "A level is seen in only some arms, so they cannot be compared there: "
        f"{'; '.join(empty_cells[:5])}. Merge rare levels, or remove the term."
    )


def check_penalised(sample: Sample) -> None:
    """A penalty copes with a gap in one arm, but the user should know of it."""
    if gap := _gap_in_an_arm(_with_outcome(sample)):
        warn(gap, DesignWarning)
