"""The treatment column: its labels, their order, and the reference."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import (
    check_levels,
    find_labels,
    label_array,
    resemblance,
    shown_order,
)
from sdlearn.data.columns.values import codes_and_used_levels
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

MAX_ARMS = 50
_TYPO_RESEMBLANCE = 0.65


@dataclass(frozen=True, eq=False)
class Arms:
    """Each row's position among the labels, reference first, and whether that is their order."""

    codes: Array
    labels: tuple[Any, ...]
    in_natural_order: bool


def find_arm(label: Any, arms: Sequence[Any]) -> int | None:
    if isinstance(label, np.ndarray) and label.ndim == 0:
        label = label[()]
    try:
        position = int(find_labels([label], arms)[0])
    except TypeError:  # a list or an array is no label
        return None
    return None if position < 0 else position


def arm_position(label: Any, arms: Sequence[Any], name: str) -> int:
    if (position := find_arm(label, arms)) is not None:
        return position
    raise InputError(f"{name}={label!r} is not an arm. The arms are {listing(arms, MAX_ARMS)}.")


def typo_advice(position: int, arms: Sequence[Any], sizes: Array) -> str:
    """A sentence if this arm is rare beside one with nearly the same label, else nothing."""
    larger = [arm for arm, size in zip(arms, sizes, strict=True) if size >= 5 * sizes[position]]
    closest = max(larger, key=lambda arm: resemblance(arms[position], arm), default=None)
    if resemblance(arms[position], closest) < _TYPO_RESEMBLANCE:
        return ""
    return f"It looks like a typo for {closest!r}. Correct it, or leave those rows out."


def read_arms(column: pd.Series, name: str, reference: Any) -> Arms:
    codes, levels = codes_and_used_levels(column)
    if len(levels) > MAX_ARMS or (len(levels) > 10 and np.bincount(codes).min() < 5):
        raise InputError(
            f"The treatment {name!r} has {len(levels):,} distinct values, so it looks continuous "
            f"or like an identifier. sdlearn compares 2 to {MAX_ARMS} arms: group it first."
        )
    if any(isinstance(level, float) and np.isinf(level) for level in levels):
        raise InputError(f"The treatment {name!r} has infinite values. Correct them.")
    check_levels(levels, f"The treatment {name!r}")
    sizes = np.bincount(codes)
    for position in np.flatnonzero(sizes <= 2).tolist():
        if advice := typo_advice(position, levels, sizes):
            raise InputError(
                f"The treatment {name!r} has the label {levels[position]!r} in only "
                f"{sizes[position]} row(s). {advice}"
            )
    first = 0 if reference is None else arm_position(reference, levels, "reference")
    order = [first] + [position for position in range(len(levels)) if position != first]
    return Arms(np.argsort(order)[codes], tuple(levels[i] for i in order), first == 0)


def match_arms(column: pd.Series, name: str, arms: Sequence[Any]) -> Array:
    """Each row's position among arms that are already fixed."""
    codes, levels = codes_and_used_levels(column)
    positions = find_labels(levels, arms)
    if unknown := [levels[k] for k in np.flatnonzero(positions < 0)]:
        raise InputError(
            f"{name} has the label(s) {listing(unknown)}, which are not among the fitted arms "
            f"{listing(arms, MAX_ARMS)}."
        )
    return positions[codes]


def count_by_arm(column: pd.Series, arms: Sequence[Any]) -> tuple[int, ...]:
    """Labels that are not arms are not counted."""
    codes, levels = codes_and_used_levels(column)
    positions = find_labels(levels, arms)[codes]
    return tuple(np.bincount(positions[positions >= 0], minlength=len(arms)).tolist())


def label_series(
    arms: Sequence[Any], chosen: Array, kept: Array, index: pd.Index, name: Hashable
) -> pd.Series:
    """The labels of the `chosen` positions on the `kept` rows, and missing on the others."""
    labels = np.full(len(kept), np.nan, dtype=object)
    labels[kept] = label_array(arms)[chosen]
    series = pd.Series(labels, index, dtype=object, name=name)
    return series.infer_objects() if kept.all() else series


def arms_in_order(arms: Sequence[Any]) -> list[int]:
    """The positions of the arms in a table: the reference, and then "5 mg" before "10 mg"."""
    return [0, *(k + 1 for k in shown_order(arms[1:]))]
