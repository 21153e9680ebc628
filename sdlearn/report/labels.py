"""The user's own labels for the columns of a rule."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError
from sdlearn.options import check_option

_QUOTED = r"""Q\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)"""
# Other text in quotes is matched only to be passed over.
_VARIABLE = re.compile(
    rf"""{_QUOTED}|'[^']*'|"[^"]*"|(?<![\w.])(?P<name>[^\W\d]\w*)(?![\w.(]|\s*=[^=])"""
)
_LEVEL = re.compile(r"(?P<factor>[^\[]+(?:\[.*\].*\))?)\[(?:T\.)?(?P<level>.*)\]")
_CODED = re.compile(rf"C\(\s*(?:{_QUOTED}|(?P<name>\w+))\s*(?:,.*)?\)")
_OTHER_CODING = re.compile(r"\b(Sum|Poly|Helmert|Diff)\b")


def factors_of(column: str) -> list[str]:
    """An interaction's parts, which colons divide outside any bracket."""
    parts, depth = [""], 0
    for character in column:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _variable(match: re.Match[str] | None) -> str | None:
    return None if match is None else match["quoted"] or match["name"]


def _keys(column: str) -> list[str]:
    keys = [column]
    for part in factors_of(column):
        level = _LEVEL.fullmatch(part)
        code = level["factor"] if level else part
        keys += [part, code, *filter(None, map(_variable, _VARIABLE.finditer(code)))]
    return keys


def _part_label(part: str, labels: Mapping[str, str]) -> str:
    def renamed(code: str) -> str:
        return _VARIABLE.sub(lambda match: labels.get(_variable(match) or "", match[0]), code)

    level = _LEVEL.fullmatch(part)
    if part in labels or level is None:
        return labels.get(part, renamed(part))
    factor = level["factor"]
    variable = _variable(_CODED.fullmatch(factor))
    if factor not in labels and variable in labels and not _OTHER_CODING.search(factor):
        factor = variable
    label = labels.get(factor, renamed(factor))
    return f"{label}: {level['level']}" if factor in labels else label + part[len(factor) :]


def _label(column: str, labels: Mapping[str, str]) -> str:
    if column in labels:
        return labels[column]
    parts = factors_of(column)
    relabelled = [_part_label(part, labels) for part in parts]
    return column if relabelled == parts else " × ".join(relabelled)


def relabelled(shown: Iterable[str], names: Sequence[str], xname: Any) -> list[str]:
    """The labels for the `shown` ones among the rule's `names`.

    A key of `xname` is a column, or a variable, which is then renamed wherever it appears.
    """
    if xname is None:
        return [str(name) for name in shown]
    if isinstance(xname, pd.Series) and xname.index.inferred_type == "string":
        xname = xname.to_dict()
    if not isinstance(xname, Mapping):
        if np.ndim(xname) != 1 or len(xname) != len(names):
            raise InputError(f"xname must be a dict, or a list of {len(names)} labels.")
        xname = dict(zip(names, xname, strict=True))
    known = tuple(dict.fromkeys([*names, *(key for name in names for key in _keys(name))]))
    for key in xname:
        check_option("A key of xname", key, known)
    labels = {key: str(label) for key, label in xname.items()}
    return [_label(name, labels) for name in shown]
