"""Whether the events can support a finite ratio for every coefficient."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog

from sdlearn.data.samples.sample import Sample
from sdlearn.options import Array, listing

_FIRST_LOOK = 100  # rows per column: if these few are not separated, nor are the rest
_REMEDY = "Merge rare levels, use fewer terms, or compare differences with link='identity'."


def _levels(sample: Sample, columns: Array) -> Iterator[tuple[str, Array]]:
    """The name and rows of each level of a factor, and each value of a column that has two."""
    terms = np.array(sample.terms)
    for term in dict.fromkeys(terms[columns]):
        own = np.flatnonzero(terms == term)
        block = sample.exog[:, own]
        if len(own) > 1 and np.isin(block, (0, 1)).all():
            for column in own[columns[own]]:
                yield f"{sample.names[column]} = 1", sample.exog[:, column] == 1
            if columns[own].all():
                yield f"the reference level of {term}", block.sum(axis=1) == 0
        elif len(own) == 1 and np.isin(block, (block.min(), block.max())).all() and np.ptp(block):
            for value in (block.max(), block.min()):
                yield f"{sample.names[own[0]]} = {value:g}", block[:, 0] == value


def level_without(sample: Sample, marked: Array, columns: Array) -> str | None:
    """A description of the first level that has no `marked` row, in all or in one arm."""
    for level, rows in _levels(sample, columns):
        sizes = np.bincount(sample.arm[rows], minlength=sample.n_arms)
        empty = (np.bincount(sample.arm[rows & marked], minlength=sample.n_arms) == 0) & (sizes > 0)
        if empty.all():
            return f"the {sizes.sum()} row(s) with {level}"
        if empty.any():
            arm = int(empty.argmax())
            return f"the {sizes[arm]} row(s) of arm {sample.arms[arm]!r} with {level}"
    return None


def _separating_direction(constraints: Array) -> Array | None:
    """A direction that no constraint opposes and some favour."""
    zeros = np.zeros(len(constraints))
    optimum = linprog(-constraints.sum(axis=0), -constraints, zeros, bounds=(-1, 1))
    return optimum.x if optimum.status == 0 and -optimum.fun > 1e-5 else None


def _separated(constraints: Array) -> Array | None:
    step = len(constraints) // (_FIRST_LOOK * constraints.shape[1])
    if step > 1:
        some = constraints[np.random.default_rng(0).integers(0, step, len(constraints)) == 0]
        if np.linalg.matrix_rank(some) == some.shape[1] and _separating_direction(some) is None:
            return None
    return _separating_direction(constraints)


def _arm_against_the_others(exog: Array, arm: Array, n_arms: int) -> Array:
    """Each event's own arm against each other arm, with the first as the baseline."""
    unit = np.eye(n_arms)[:, 1:]
    gaps = [unit[arm] - unit[(arm + shift) % n_arms] for shift in range(1, n_arms)]
    return np.vstack([(exog[:, :, None] * gap[:, None]).reshape(len(exog), -1) for gap in gaps])


def empty_level(sample: Sample, columns: Array, *, odds: bool) -> str | None:
    events = sample.outcome > 0
    if where := level_without(sample, events, columns):
        return f"There are no events among {where}, so no ratio can be estimated there. {_REMEDY}"
    if odds and (where := level_without(sample, ~events, columns)):
        return f"There are only events among {where}, so the odds there are infinite. {_REMEDY}"
    return None


def why_infinite(sample: Sample, columns: Array, *, odds: bool) -> str | None:
    """Why the marked `columns` have no finite unpenalised estimate, if they have none."""
    if (fault := empty_level(sample, columns, odds=odds)) or not columns.any():
        return fault
    events = sample.outcome > 0
    exog, names = sample.standard_exog[:, columns], np.array(sample.names)[columns]
    varying = np.ptp(exog, axis=0) > 0

    def involved(direction: Array) -> str:
        sizes = abs(direction.reshape(len(names), -1)).max(axis=1)
        return listing(names[(sizes > 1e-6) & varying] if varying.any() else names)

    for position, arm in enumerate(sample.arms):
        own = sample.arm == position
        for kind, rows in [("event", events), ("non-event", ~events)][: 1 + odds]:
            count = np.count_nonzero(own & rows)
            if not count or np.linalg.matrix_rank(exog[own & rows]) < len(names):
                return (
                    f"Arm {arm!r} has {count} {kind}(s): too few, or too much alike, for its "
                    f"{len(names)} coefficient(s). {_REMEDY}"
                )
        signed = exog[own] * (2 * sample.outcome[own, None] - 1)
        if odds and (direction := _separated(signed)) is not None:
            return (
                f"Separation: in arm {arm!r}, {involved(direction)} can tell events from "
                f"non-events without error, so the odds ratio is infinite. {_REMEDY}"
            )
    constraints = _arm_against_the_others(exog[events], sample.arm[events], sample.n_arms)
    if (direction := _separated(constraints)) is not None:
        return (
            f"Separation: {involved(direction)} can tell one arm's events from another's without "
            f"error, so the ratio is infinite. {_REMEDY}"
        )
    return None
