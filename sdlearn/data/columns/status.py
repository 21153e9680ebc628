"""The column that says whose time ended in the event."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import check_levels, find_labels, is_blank, plain
from sdlearn.exceptions import BiasWarning, Concern, InputError, InputTypeError
from sdlearn.options import Array, listing, suggestion

CENSORED, EVENT, COMPETING = 0, 1, 2
_VERBS = {EVENT: "is the event", COMPETING: "competes with it", CENSORED: "is censoring"}
_SAYS_CENSORING = re.compile(r"cnsr|(?<!un)(?<!no[nt])(?<!no[nt][_ .])cens(or|(?![a-z]))")


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _levels(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, levels = cols.codes_and_used_levels(column)
    return codes, list(map(_whole, levels))


def status_values(name: str, given: Any) -> list[Any]:
    """The argument `event` or `competing` as a list."""
    if given is None:
        return []
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or not all(pd.api.types.is_scalar(one) and pd.notna(one) for one in values):
        raise InputTypeError(
            f"{name} must be a value of status, or a list of values: not {given!r:.60}."
        )
    return [_whole(plain(one)) for one in values]


def _kinds(levels: Sequence[Any], name: str, event: Any, competing: Any) -> Array:
    """For each level: the event, a competing event or censoring."""
    if event is None:
        if all(isinstance(level, int) and level in (0, 1) for level in levels):
            return np.array(levels, dtype=float)
        subject = f"The status {name[7:]}" if name.startswith("Column ") else "status"
        rest = "The other counts as censoring."
        if len(levels) > 2:
            rest = (
                "Pass competing= any value after which the event cannot happen, such as death "
                "from another cause. The others count as censoring."
            )
        raise InputError(
            f"{subject} has the values {listing(levels)}. Pass event= the value that is the "
            f"event, or a list of them. {rest}"
        )
    check_levels((one for one in levels if isinstance(one, str) and not is_blank(one)), name)
    is_event = find_labels(levels, status_values("event", event)) >= 0
    competes = find_labels(levels, status_values("competing", competing)) >= 0
    return np.select([is_event, competes], [EVENT, COMPETING], CENSORED).astype(float)


def read_status(column: pd.Series, name: str, event: Any = None, competing: Any = None) -> Array:
    """`CENSORED`, `EVENT` or `COMPETING` for each row. Only 0 and 1 need no `event`."""
    codes, levels = _levels(column)
    return _kinds(levels, name, event, competing)[codes]


def describe_status(column: pd.Series, name: str, event: Any, competing: Any) -> str:
    """Such as "status = 2 is the event; 1 competes with it; 0 is censoring"."""
    levels = _levels(column)[1]
    kinds, parts = _kinds(levels, name, event, competing), []
    for kind, verb in _VERBS.items():
        if own := list(compress(levels, kinds == kind)):
            parts.append(f"{listing(own).replace(', ', ' or ')} {verb}")
    return f"{name} = {'; '.join(parts)}"


def check_status(
    column: pd.Series, name: str, event: Any, competing: Any, *, renamed: bool
) -> list[Concern]:
    """At fit. A `renamed` status keeps a column's name, but was computed from it."""
    levels = _levels(column)[1]
    if event is None:
        if renamed or not _SAYS_CENSORING.search(name.lower()):
            return []
        message = (
            f"The name {name!r} suggests a flag for censoring, but 1 was taken as the event. If 1 "
            "means censored, as in CDISC's CNSR, pass event=0. Otherwise pass event=1."
        )
        return [(message, BiasWarning)]
    kinds = _kinds(levels, name, event, competing)
    named = [*status_values("event", event), *status_values("competing", competing)]
    absent = list(compress(named, find_labels(named, levels) < 0))
    if EVENT not in kinds:
        raise InputError(
            f"event={event!r} is not among the values of {name!r} in the complete rows, which are "
            f"{listing(levels)}.{suggestion(event, levels) if isinstance(event, str) else ''}"
        )
    censoring = list(compress(levels, kinds == CENSORED))
    if not absent or len(censoring) < 2:
        return []
    message = (
        f"No row has {name} = {listing(absent)}, while {listing(censoring)} all count as "
        "censoring. Check the values of event and competing."
    )
    return [(message, BiasWarning)]
