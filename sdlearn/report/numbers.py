"""Single numbers and levels as text."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from sdlearn.data.columns.labels import MISSING


def fixed(value: float, decimals: int) -> str:
    """With no sign on a zero."""
    text = f"{value:.{decimals}f}"
    return text if float(text) else text.removeprefix("-")


def number(value: float) -> str:
    """At least three significant digits, in about nine characters."""
    if np.isnan(value):
        return ""
    size = abs(value)
    if np.isinf(value) or (size and not 1e-4 <= size < 1e6):
        return f"{value:.2e}"
    return fixed(value, 6 if 0 < size < 1e-3 else 5 if 0 < size < 1e-2 else 4 if size < 100 else 2)


def measured(value: float) -> str:
    """A value of the data, or one halfway between two: as it is if short, else to three digits."""
    if 2 * value % 1 == 0:
        return f"{value + 0.0:.15g}"
    return fixed(value, max(2 - int(np.floor(np.log10(abs(value)))), 0))


def levels_text(levels: Iterable[tuple[str, Any]]) -> str:
    """Such as "sex = f and stage missing"."""
    return " and ".join(
        f"{name} missing" if level == MISSING else f"{name} = {level_text(level)}"
        for name, level in levels
    )


def level_text(level: Any) -> str:
    return f"{level:.0f}" if isinstance(level, float) and level.is_integer() else str(level)
