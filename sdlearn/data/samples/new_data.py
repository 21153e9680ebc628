"""Read other rows the way that a fitted model's rows were read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.arms import find_arm, match_arms
from sdlearn.data.columns.frames import as_table, is_frame
from sdlearn.data.columns.labels import label_array
from sdlearn.data.columns.rows import Rows, Screen
from sdlearn.data.columns.values import Columns
from sdlearn.data.columns.weights import leave_out_zero_weights
from sdlearn.data.formulas.formula import Formula
from sdlearn.data.samples.clusters import cluster_codes
from sdlearn.data.samples.entries import stack_columns
from sdlearn.data.samples.follow_up import is_duration
from sdlearn.data.samples.incomplete import spread
from sdlearn.data.samples.reading import Reading
from sdlearn.data.samples.records import Data, Layout, on_all_rows
from sdlearn.data.samples.sources import BY_VALUE
from sdlearn.data.samples.subgroups import model_covariates
from sdlearn.exceptions import InputError, InputTypeError, warn
from sdlearn.model_options import ModelOptions
from sdlearn.options import Array

_Keys = dict[Hashable, str]
Builder = Callable[[Columns, int], Array]


@dataclass(frozen=True, eq=False)
class Patients:
    """The rule's columns on the complete rows, which `kept` marks among `index`.

    `variables` gives the user's own columns on those rows, by name.
    """

    exog: Array
    index: pd.Index
    kept: Array
    variables: Callable[[], Columns] = dict

    def spread(self, values: Array) -> Array:
        """One row per input row, missing where a covariate is."""
        return spread(values, self.kept)


def _request_formula(formula: Formula, rows: Rows, needed_by: str, *, screen: bool) -> _Keys:
    """With `screen`, the rows for which a term is undefined are dropped with the incomplete."""
    keys = {
        name: rows.column(name, needed_by, allow_missing=formula.fills_missing(name))
        for name in formula.column_names
    }
    if screen and not formula.is_plain:
        rows.screens.append(Screen(keys, formula.undefined_rows, always=True))
    return keys


def _request_rule(
    layout: Layout, width: int, rows: Rows, array: Any = None, *, screen: bool = False
) -> Builder:
    """Ask for the rule's columns by name, or by position in `array`."""
    rule, labels = layout.rule, layout.exog_labels
    if rule is not None:
        keys = _request_formula(rule, rows, "The rule", screen=screen)

        def build(columns: Columns, n_rows: int) -> Array:
            matrix = rule.partial_matrix(cols.pick(columns, keys), n_rows)
            for message, category in rule.guessed_new_rows(cols.pick(columns, keys), n_rows):
                warn(message, category)
            return matrix

        return build
    if array is None and labels is not None:
        keys = {label: rows.column(label, "The rule") for label in labels}
    else:
        keys = rows.table(array, "the new data")
        if labels is not None and is_frame(array):
            for label in labels:
                if label not in keys:
                    raise InputError(f"The rule needs the column {label!r}, which exog lacks.")
            keys = {label: keys[label] for label in labels}
        if len(keys) != width:
            raise InputError(
                f"The new data have {len(keys)} column(s), but exog had {width}. "
                "Give the same columns, the constant included."
            )
    return lambda columns, n_rows: stack_columns(keys, columns, n_rows)


def fitted_patients(data: Data, rows: Any = slice(None)) -> Patients:
    """A model's own rows, or some of them."""
    index = data.index[rows]

    def variables() -> Columns:
        return cols.take({name: one.column for name, one in model_covariates(data).items()}, rows)

    return Patients(data.sample.exog[rows], index, np.ones(len(index), dtype=bool), variables)


def read_new_rows(
    layout: Layout, names: Sequence[str], data: Any, also: Iterable[Hashable] = ()
) -> Patients:
    """The rule's columns on new rows, and `also` these columns if they are there."""
    width = len(names)
    by_name = layout.rule is not None or layout.exog_labels is not None
    if isinstance(data, pd.Series) and by_name and (layout.rule is not None or width > 1):
        data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if layout.rule is not None or (by_name and (is_frame(data) or isinstance(data, Mapping))):
        rows = Rows.of_data(data)
        build = _request_rule(layout, width, rows)
    else:
        if as_table(data, "data").shape == (width, 1) and width > 1:
            data = as_table(data, "data").to_numpy().T
        rows = Rows.of_arrays({"data": data})
        build = _request_rule(layout, width, rows, data)
    wanted = [*(layout.rule.column_names if layout.rule is not None else ()), *also]
    keys = {
        name: rows.column(name, "The rule", allow_missing=True) for name in wanted if rows.has(name)
    }
    kept, columns = rows.complete(drop=True)
    exog = build(columns, int(kept.sum()))
    defined = np.isfinite(exog).all(axis=1)
    kept[np.flatnonzero(kept)[~defined]] = False

    def variables() -> Columns:
        covariates = cols.pick(columns, keys)
        if layout.rule is None:
            covariates |= dict(
                zip(layout.exog_labels or names, map(pd.Series, exog.T), strict=True)
            )
        return cols.take(covariates, defined)

    return Patients(exog if defined.all() else exog[defined], rows.index, kept, variables)


def read_trial(trained: Data, data: Any) -> Data:
    """New rows with their outcomes and arms: a frame, or ``(endog, exog, treatment)``."""
    layout, fitted = trained.layout, trained.sample
    portable = dict(layout.portable)
    if not isinstance(portable["main_effect"], list):
        portable["main_effect"] = None
    for name, value in portable.items():
        if isinstance(value, str) and value == BY_VALUE:
            raise InputError(
                f"{name} was given as values, so it cannot be found in new data. Give it by "
                f"column name when you fit, or pass a model built on the new data with its {name}."
            )
    if isinstance(data, tuple):
        if len(data) != 3 or layout.rule is not None:
            raise InputTypeError(
                "A model built from arrays takes new data as (endog, exog, treatment); one built "
                "from a formula takes a data frame."
            )
        endog, exog, treatment = data
        rows = Rows.of_arrays({"endog": endog, "exog": exog, "treatment": treatment})
        if is_frame(exog) and rows.index.equals(as_table(exog, "exog").index):
            rows.frame = as_table(exog, "exog")
    elif layout.rule is None and layout.exog_labels is None:
        raise InputTypeError("This model has no column names: pass (endog, exog, treatment).")
    else:
        rows = Rows.of_data(data)
        endog, exog, treatment = layout.outcome_name, None, layout.treatment_name
    arguments = ModelOptions(variance=None, missing="drop", **portable)
    leave_out_zero_weights(rows, arguments.sample_weight)
    own, key = rows if arguments.dropout is None else rows.sibling(), ""
    if layout.outcome is None:
        key = rows.vector(endog, "The outcome", allow_missing=own is not rows)
    elif fitted.follow_up.status is not None and is_duration(layout.outcome):
        # The formula itself cannot evaluate durations.
        inputs = {name: rows.column(name, "The outcome") for name in layout.outcome.column_names}
    else:
        inputs = _request_formula(layout.outcome, own, "The outcome", screen=True)
        if own is not rows:
            seen, columns = own.complete(drop=True)
            observed = layout.outcome.outcome(cols.pick(columns, inputs))
            key = rows.computed(spread(observed, seen), "The outcome")
    build = _request_rule(layout, len(fitted.names), rows, exog, screen=True)
    names = layout.rule.column_names if layout.rule is not None else []
    keys = {name: rows.column(name, "The rule", allow_missing=True) for name in names}
    reading = Reading(rows, treatment, arguments, layout.outside, key)
    if layout.outcome is None or key:
        outcome = reading.outcome(key, "The outcome")
    else:
        outcome = reading.outcome(layout.outcome, "The outcome", cols.pick(reading.columns, inputs))
    arms = reading.arms(fitted.arms)
    matrix = build(reading.columns, reading.n)
    sample = reading.sample(outcome, matrix, fitted.names, fitted.terms, arms)
    return replace(reading.data(sample, layout), rule_columns=cols.pick(reading.columns, keys))


def _on_complete_rows(data: Data, values: Any, name: str) -> pd.Series:
    """A vector given for all of the rows, or for the complete ones, on the complete ones."""
    values = on_all_rows(data, values)
    if isinstance(values, pd.Series):
        whole = values.index.equals(data.all_rows)
    else:
        whole = len(as_table(values, name)) != data.sample.n
    return _complete(data.rows(whole=whole, labelled=data.layout.labelled_output), values, name)


def _complete(rows: Rows, values: Any, name: str) -> pd.Series:
    key = rows.vector(values, name)
    kept = rows.complete(drop=True)[0]
    if not kept.all():
        raise InputError(f"{name} is missing in {np.count_nonzero(~kept)} of the rows in use.")
    return rows.labels(key, kept)


def _one_for_each(labels: Any, arms: Sequence[Any], n: int) -> Any:
    is_an_arm = isinstance(labels, tuple) and find_arm(labels, arms) is not None
    if is_an_arm or not pd.api.types.is_list_like(labels):
        return label_array([labels] * n)
    if isinstance(labels, list) and any(isinstance(label, tuple) for label in labels):
        return label_array(labels)
    return labels


def read_labels(data: Data, labels: Any, name: str) -> Array:
    """A user's own rule, one arm for all or an arm per row, as positions among the arms."""
    labels = _one_for_each(labels, data.sample.arms, data.sample.n)
    return match_arms(_on_complete_rows(data, labels, name), name, data.sample.arms)


def read_choices(index: pd.Index, labels: Any, arms: tuple[Any, ...], name: str) -> Array:
    """The same for just the rows with this index."""
    rows = Rows(pd.DataFrame(index=index), labelled=True)
    return match_arms(_complete(rows, _one_for_each(labels, arms, len(index)), name), name, arms)


def read_groups(data: Data, groups: Any) -> Array:
    """Clusters given after the model was built."""
    if isinstance(groups, str):
        raise InputTypeError(
            f"cov_kwds needs the clusters themselves, such as data[{groups!r}]. Better, pass "
            f"groups={groups!r} to the model, so that the folds keep clusters whole."
        )
    return cluster_codes(_on_complete_rows(data, groups, "groups"))
