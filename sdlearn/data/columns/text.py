"""Tell numbers and dates that were read as text from labels that merely contain a digit."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

_NUMBER = re.compile(
    r"[<>~$€£]?\s*[-+−]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*(?!(st|nd|rd|th)$)"
    r"([a-zA-Zµμ%°][a-zA-Zµμ/²³23]{0,7})?"
)
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4})([ T]\d.*)?"
)
_BAND_OR_GRADE = re.compile(r"[<>≤≥]=?\s*\d.*|\d+[a-eA-E]|\d+\s*\+.*|\d[\d.]*\s*[-–]\s*\d.*")
_PLACEHOLDERS = {"", ".", "-", "--", "?", "na", "n/a", "nan", "null", "missing"}
_MOST_GRADES = 12
_LABELS_INSPECTED = 2_000


def dates_error(name: str) -> InputError:
    return InputError(
        f"{name} holds dates or durations. Convert it to a number, such as days since enrolment."
    )


def _is_a_scale(texts: Sequence[str]) -> bool:
    """Such as "<6m" and ">6m", or "1", "2", "3a" and "3b"; but not "<0.5", "0.6" and "0.7"."""
    others = [text for text in texts if not _BAND_OR_GRADE.fullmatch(text)]
    has_decimals = any(re.search(r"\d[.,]\d", text) for text in others)
    return len(others) < len(texts) <= _MOST_GRADES and not has_decimals


def _parses(label: Any) -> bool:
    try:
        return math.isfinite(float(label))
    except (ValueError, TypeError):
        return False


def strays(labels: Sequence[Any]) -> list[Any]:
    """The labels that keep a column from being numeric, the worst first."""
    others = [label for label in labels if not isinstance(label, Real)]
    return [label for label in others if not _parses(label)] or others


def is_partly_labelled(labels: Sequence[Any]) -> bool:
    """What pandas makes of a Stata or SPSS number with a label on a code, as 999 "Refused"."""
    n_texts = sum(isinstance(label, str) for label in labels)
    return n_texts > 0 and sum(isinstance(label, Real) for label in labels) > _MOST_GRADES


def check_labels_are_not_values(
    labels: Sequence[Any], counts: Array, name: str, dropped: Sequence[Any] = ()
) -> None:
    """`counts` gives the number of rows with each label. `dropped` are cells of other rows."""
    step = -(-len(labels) // _LABELS_INSPECTED) or 1
    texts = [str(label).strip() for label in labels[::step]]
    texts = [text for text in texts if text.lower() not in _PLACEHOLDERS]
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise dates_error(name)
    mostly_numbers = 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) > len(texts)
    if not mostly_numbers or not strays(labels):
        return
    n_stray_cells = counts[[not _parses(label) for label in labels]].sum()
    if not _is_a_scale(texts) or n_stray_cells == 1:
        quoted = strays([*labels, *dropped] if all(map(_parses, labels)) else labels)[:3]
        raise InputError(
            f"{name} holds numbers as text, such as {listing(quoted)}. Convert it "
            "with pd.to_numeric, or read the file with the right decimal= and na_values=. If the "
            "values are categories, say so with C() or the category dtype."
        )
