"""Read the many forms of ``propensity``, ``main_effect`` and ``variance``."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdlearn.data.columns.arms import Arms, find_arm, match_arms
from sdlearn.data.columns.frames import is_frame
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.values import Columns, as_numbers, take
from sdlearn.data.formulas.formula import FormulaRequest, request_formula
from sdlearn.data.samples.learner_roles import check_learner, is_learner
from sdlearn.data.samples.sample import FormulaMatrix, Source
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import LEARNER_NAMES, Array, is_number, listing, suggestion

BY_VALUE = "<values>"
_SUM_TOLERANCE = 0.011  # lets 0.33, 0.33, 0.33 through


def is_formula(value: object) -> bool:
    return isinstance(value, str) and "~" in value


@dataclass
class SourceRequest:
    """A nuisance argument whose columns have been asked for.

    `known` maps an arm's label (or None, for a single value) to a number or a column's key.
    `portable` is the argument again if it can be applied to other rows, else BY_VALUE.
    """

    name: str
    portable: Any = None
    known: dict[Hashable, float | str] = field(default_factory=dict)
    unlabelled: bool = False
    candidates: list[Any] = field(default_factory=list)

    @property
    def formulas(self) -> list[FormulaRequest]:
        return [one for one in self.candidates if isinstance(one, FormulaRequest)]


def request_source(
    name: str, value: Any, rows: Rows, namespace: Mapping[str, Any]
) -> SourceRequest:
    def number_or_key(entry: Any, label: str) -> float | str:
        return float(entry) if is_number(entry) else rows.vector(entry, label)

    if value is None:
        return SourceRequest(name)
    if isinstance(value, bool) or (callable(value) and not is_learner(value)):
        raise InputTypeError(
            f"{name}={value!r} is not valid. Give None, a name ({listing(LEARNER_NAMES[name])}), "
            "a formula, a scikit-learn estimator or known values."
        )
    names_column = isinstance(value, str) and value not in LEARNER_NAMES[name] and rows.has(value)
    if is_number(value) or names_column:
        return SourceRequest(name, value, {None: number_or_key(value, name)})
    if isinstance(value, Mapping):
        known = {arm: number_or_key(one, f"{name}[{arm!r}]") for arm, one in value.items()}
        if not known:
            raise InputError(f"{name} is an empty dict. Give a value for each arm.")
        portable = all(is_number(one) or isinstance(one, str) for one in value.values())
        return SourceRequest(name, dict(value) if portable else BY_VALUE, known)
    listed = list(value) if isinstance(value, list | tuple) else [value]
    if not listed:
        raise InputError(f"{name} is an empty list. Give at least one candidate, or None.")
    if any(isinstance(one, str) or is_learner(one) for one in listed):
        candidates = [_candidate(name, one, rows, namespace) for one in listed]
        texts = [one.text if isinstance(one, FormulaRequest) else one for one in candidates]
        return SourceRequest(name, texts, candidates=candidates)
    keys = rows.table(value, name)
    if len(keys) == 1:
        return SourceRequest(name, BY_VALUE, {None: next(iter(keys.values()))})
    return SourceRequest(name, BY_VALUE, dict(keys), unlabelled=not is_frame(value))


def _candidate(name: str, value: Any, rows: Rows, namespace: Mapping[str, Any]) -> Any:
    if is_formula(value):
        return request_formula(value, rows, namespace, name)
    if isinstance(value, str):
        if value not in LEARNER_NAMES[name] and rows.has(value):
            raise InputError(
                f"{name} lists the column {value!r} as a learner. For known values give the name "
                f"alone, not in a list; to learn from it write '~ {value}'."
            )
        if value not in LEARNER_NAMES[name]:
            raise InputError(
                f"{name}={value!r} is not valid. Choose from {listing(LEARNER_NAMES[name])}, or "
                "give a formula that starts with '~', an estimator, or a column of known values."
                + suggestion(value, [*LEARNER_NAMES[name], *rows.frame.columns])
            )
        return value
    check_learner(name, value)
    return copy.deepcopy(value)


def bind_source(
    request: SourceRequest, columns: Columns, n_rows: int, arms: Arms, treatment: str
) -> Source:
    if not request.known:
        bound = (_bound(one, columns, n_rows, arms, treatment) for one in request.candidates)
        return Source(candidates=tuple(bound))
    values = {
        label: as_numbers(columns[one], one) if isinstance(one, str) else np.full(n_rows, one)
        for label, one in request.known.items()
    }
    if not all(np.isfinite(column).all() for column in values.values()):
        raise InputError(f"{request.name} has values that are infinite or undefined.")
    if request.name != "main_effect":
        read = _propensity if request.name == "propensity" else _variance
        return Source(read(values, arms, request))
    if None not in values:
        raise InputError(
            "A known main_effect is one value per row: the mean over arms of the expected outcome."
        )
    return Source(values[None])


def _bound(request: Any, columns: Columns, n_rows: int, arms: Arms, treatment: str) -> Any:
    """A formula as its matrix, and any other candidate as it is."""
    if not isinstance(request, FormulaRequest):
        return request
    formula = request.bind(columns, n_rows)
    matrix = formula.build()
    if treatment in formula.columns:
        received = {treatment: formula.columns[treatment]}
        codes = match_arms(received[treatment], treatment, arms.labels)
        examples = [np.argmax(codes == code) for code in range(len(arms.labels))]
        given = [take(received, np.full(n_rows, row)) for row in examples]
        matrix = np.stack([formula.matrix(formula.columns | arm, n_rows) for arm in given], axis=1)
    return FormulaMatrix(request.text, matrix)


def _by_arm(values: dict[Hashable, Array], arms: Arms, request: SourceRequest) -> Array:
    name, labels = request.name, arms.labels
    if request.unlabelled and len(values) == len(labels):
        if not arms.in_natural_order:
            raise InputError(
                f"The columns of {name} have no labels, and the reference is not the first arm, "
                f"so their order is ambiguous. Pass a DataFrame with the columns {listing(labels)}."
            )
        return np.column_stack(list(values.values()))
    by_text = {str(label): column for label, column in values.items()}
    by_position = {find_arm(label, labels): column for label, column in values.items()}
    matched = [by_position.get(k, by_text.get(str(arm))) for k, arm in enumerate(labels)]
    columns = [column for column in matched if column is not None]
    if len(columns) != len(labels) or len(values) != len(labels):
        raise InputError(
            f"{name} must have one entry for each arm, {listing(labels)}, but it has "
            + (f"{len(values)} columns." if request.unlabelled else f"{listing(values)}.")
        )
    return np.column_stack(columns)


def _propensity(values: dict[Hashable, Array], arms: Arms, request: SourceRequest) -> Array:
    if None not in values:
        table = _by_arm(values, arms, request)
    elif len(arms.labels) == 2:
        table = np.column_stack([1 - values[None], values[None]])
    else:
        raise InputError(
            f"With {len(arms.labels)} arms, propensity needs a value for each arm: give a dict "
            "from arm to a number or a column, or an n×K table."
        )
    if outside := np.count_nonzero(((table <= 0) | (table >= 1)).any(axis=1)):
        raise InputError(
            f"propensity must lie strictly between 0 and 1, but is outside (0, 1) in "
            f"{outside} row(s). Give probabilities, not percentages or weights."
        )
    total = table.sum(axis=1)
    wrong = abs(total - 1) > _SUM_TOLERANCE
    if wrong.any():
        raise InputError(
            f"propensity must sum to 1 over the arms, but sums to {total[wrong][0]:.4g}, for "
            f"example, in {wrong.sum()} row(s). On a subset of the arms, divide by the sum."
        )
    return table / total[:, None]


def _variance(values: dict[Hashable, Array], arms: Arms, request: SourceRequest) -> Array:
    if None in values:
        table = np.repeat(values[None][:, None], len(arms.labels), axis=1)
    else:
        table = _by_arm(values, arms, request)
    # The weights are reciprocals, and one infinite weight hangs LAPACK.
    if count := np.count_nonzero((table < 1e-290).any(axis=1)):
        raise InputError(
            f"Known variances must be positive, but variance is zero or negative in {count} row(s)."
        )
    return table
