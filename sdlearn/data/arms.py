"""The treatment column: its labels, their order, and the reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import check_levels, codes_and_levels
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

MAX_ARMS = 50


@dataclass(frozen=True)
class Arms:
    """The labels, reference first, and whether that is also their natural order."""

    labels: tuple[Any, ...]
    in_natural_order: bool


def arm_position(label: Any, arms: Sequence[Any], name: str) -> int:
    if np.ndim(label) == 0 and not pd.isna(label):
        for position, arm in enumerate(arms):
            if arm == label:
                return position
    raise InputError(f"{name}={label!r} is not an arm. The arms are {listing(arms, MAX_ARMS)}.")


def read_arms(column: pd.Series, name: str, reference: Any) -> tuple[Array, Arms]:
    """Each row's arm as a position among the labels."""
    codes, levels = codes_and_levels(column)
    if len(levels) > MAX_ARMS or (len(levels) > 10 and np.bincount(codes).min() < 5):
        raise InputError(
            f"The treatment {name!r} has {len(levels):,} distinct values, so it looks continuous "
            f"or like an identifier. sdlearn compares 2 to {MAX_ARMS} arms: group it first."
        )
    if any(isinstance(level, float) and np.isinf(level) for level in levels):
        raise InputError(f"The treatment {name!r} has infinite values. Correct them.")
    check_levels(levels, f"The treatment {name!r}")
    first = 0 if reference is None else arm_position(reference, levels, "reference")
    order = [first] + [position for position in range(len(levels)) if position != first]
    return np.argsort(order)[codes], Arms(tuple(levels[i] for i in order), first == 0)


def match_arms(column: pd.Series, name: str, arms: Sequence[Any]) -> Array:
    """Each row's position among arms that are already fixed."""
    codes, levels = codes_and_levels(column)
    unknown = [level for level in levels if level not in arms]
    if unknown:
        raise InputError(
            f"{name} has the label(s) {listing(unknown)}, which are not among the fitted arms "
            f"{listing(arms, MAX_ARMS)}."
        )
    return np.array([arms.index(level) for level in levels], dtype=np.intp)[codes]
