"""The unit of time that a column's name or a label plainly states, for wording alone."""

from __future__ import annotations

import re

_UNITS = {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}
# "Death within two years" and "hundred_person_years" are not in years.
_COUNT = re.compile(
    r"\d+\w*|one|two|three|four|five|six|seven|eight|nine|ten|twelve|within|hundreds?|thousands?"
    r"|millions?|kilo|half|quarter|log\w*|ln|sqrt|root"
)
_COMPUTED = re.compile(r"[*/]|\w\(")


def _unit_of(name: str) -> str:
    words = re.findall(r"[^\W_]+", name.lower())
    units = _UNITS.intersection(words)
    if len(units) != 1 or any(map(_COUNT.fullmatch, words)) or _COMPUTED.search(name):
        return ""
    return units.pop()[:-1] if units & {words[0], words[-1]} else ""


def unit_in(*names: str | None) -> str:
    """Such as "day", from the first name that begins or ends with "days"; or else nothing."""
    return next(filter(None, (_unit_of(name) for name in names if name)), "")


def per_unit_of(exposure: str | None) -> str:
    unit = unit_in(exposure)
    return f"per {unit}" if unit else f"per unit of {exposure or 'exposure'}"
