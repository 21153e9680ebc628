"""The column that says whose time ended in the event."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.exceptions import InputError
from sdlearn.options import Array, is_number, listing

_WORDS_FOR_NO_EVENT = ("cens", "aliv", "no", "n", "fals", "0", "free", "surv", "lost")


def _event_among(levels: list[Any]) -> Any:
    """The level that probably marks the event, for an example."""
    if all(is_number(level) for level in levels):
        return max(levels)
    others = [one for one in levels if not str(one).lower().startswith(_WORDS_FOR_NO_EVENT)]
    return (others or levels)[-1]


def read_status(column: pd.Series, name: str) -> Array:
    """1 for an event and 0 for censoring. Any other coding could be read backwards."""
    codes, levels = cols.codes_and_used_levels(column)
    if all(isinstance(level, bool | int | float) and level in (0, 1) for level in levels):
        return np.array(levels, dtype=float)[codes]
    subject, values = "status", "status"
    if name.startswith("Column "):
        subject, values = f"The status {name[7:]}", f"data[{name[7:]}]"
    levels = [int(one) if isinstance(one, float) and one.is_integer() else one for one in levels]
    if len(levels) > 2:
        raise InputError(
            f"{subject} has {len(levels)} values ({listing(levels, 5)}), but must be 1 for an "
            "event and 0 for censoring. If these are competing risks, sdlearn has no cumulative "
            "incidence, and to count a competing event as censoring overstates the risk. For the "
            f"time to the first event of any kind, pass status={values} != the code for censoring."
        )
    event = _event_among(levels)
    raise InputError(
        f"{subject} is coded {listing(levels)}, but must be 1 for an event and 0 for censoring. "
        f"If {event!r} is the event, pass status={values} == {event!r}. Drop the rows with no "
        "status first, or they will count as censored."
    )
