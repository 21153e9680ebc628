"""The unit of time that a column's name or a label states, for wording alone."""

from __future__ import annotations

import re

_UNIT = re.compile(r"(?<![a-z])(second|minute|hour|day|week|month|year)s?(?![a-z])")


def unit_in(*names: str | None) -> str:
    """Such as "day", from the first name that has exactly one unit among its words; or nothing."""
    found = (set(_UNIT.findall(name.lower())) for name in names if name)
    return next((units.pop() for units in found if len(units) == 1), "")


def per_unit_of(exposure: str | None) -> str:
    unit = unit_in(exposure)
    return f"per {unit}" if unit else f"per unit of {exposure or 'exposure'}"
