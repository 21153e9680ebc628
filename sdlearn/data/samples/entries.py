"""A model's data, from a formula or from arrays."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.frames import as_table, is_frame
from sdlearn.data.columns.labels import plain
from sdlearn.data.columns.limits import check_size
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.values import Columns
from sdlearn.data.columns.weights import leave_out_zero_weights
from sdlearn.data.formulas.formula import FormulaRequest, request_formula
from sdlearn.data.formulas.namespaces import Namespace
from sdlearn.data.formulas.parsing import split_formula
from sdlearn.data.samples.checks import ALREADY_A_RATE
from sdlearn.data.samples.estimable import left_out_concerns, only_estimable
from sdlearn.data.samples.incomplete import spread
from sdlearn.data.samples.reading import Reading, name_of
from sdlearn.data.samples.recipe import Recipe
from sdlearn.data.samples.records import Data, Layout
from sdlearn.data.samples.sample import Sample, is_flat
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.model_options import ModelOptions
from sdlearn.options import Array, listing


def formula_recipe(
    formula: str, data: Any, treatment: Any, options: ModelOptions, subset: Any, names: Namespace
) -> Recipe:
    split_formula(formula)
    rows = Rows.of_data(data, subset)
    leave_out_zero_weights(rows, options.sample_weight)
    return Recipe(partial(_read_formula, formula, treatment), rows, options, names)


def _finished(
    reading: Reading, sample: Sample, layout: Layout, whole: Data | None, *keys: Any
) -> Data:
    if whole is not None:
        sample, layout = only_estimable(sample, layout, whole.sample)
        reading.rows.concerns += left_out_concerns(layout)
    return reading.finish(sample, layout, *keys)


def _read_formula(
    formula: str,
    treatment: Any,
    rows: Rows,
    arguments: ModelOptions,
    namespace: Namespace,
    whole: Data | None,
) -> Data:
    """Rows that are part of the `whole` take its arms, and its coding of the terms."""
    outcome_text, rule_text = split_formula(formula)
    own = rows if arguments.dropout is None else rows.sibling()
    outcome_request, key = request_formula(outcome_text, own, namespace, "The formula"), ""
    rule_request = request_formula(rule_text, rows, namespace, "The formula")
    if own is not rows:
        seen, columns = own.complete(drop=True)
        if not seen.any():
            raise InputError(own.why_empty())
        outcome = outcome_request.bind(columns, int(seen.sum()))
        key = rows.computed(spread(outcome.outcome(), seen), "The outcome")
    reading = Reading(rows, treatment, arguments, namespace, key)
    _check_roles(reading, outcome_request, rule_request)
    arms = reading.arms(whole.sample.arms if whole else None)
    if not key:
        outcome = outcome_request.bind(reading.columns, reading.n)
    rule = rule_request.bind(reading.columns, reading.n)
    endog = reading.outcome(key or outcome, "The outcome")
    if whole is None or whole.layout.rule is None:
        exog = rule.build(copies=len(arms.labels) - 1)
    else:
        rule = replace(
            rule, outside=whole.layout.rule.outside, recalled=whole.layout.rule.learned()
        )
        exog = rule.new_matrix(rule.columns, reading.n)
    sample = reading.sample(endog, exog, rule.names, rule.terms, arms)
    outcome_name = re.sub(r"""^Q\(["']([^"']*)["']\)$""", r"\1", outcome_text.removeprefix("0 + "))
    layout = Layout(outcome_name, reading.treatment_name, outcome, rule, formula=formula)
    outcome_keys = [key] if key else outcome_request.keys.values()
    return _finished(reading, sample, layout, whole, outcome_keys, rule_request.keys)


def _check_roles(reading: Reading, outcome: FormulaRequest, rule: FormulaRequest) -> None:
    if "/" in outcome.text and reading.vector_keys.get("exposure") in outcome.keys.values():
        raise InputError(ALREADY_A_RATE)
    for name, one in reading.optional.items():
        if outcome.keys and set(outcome.keys.values()) <= one.sources:
            raise InputError(
                f"The outcome {listing(outcome.keys)} is among the terms of {name}. Remove it."
            )
    for name, request in [("the formula", rule), *reading.formulas()]:
        used = request.keys.values()
        if reading.vector_keys.get("status") in used:
            raise InputError(f"The status is among the covariates of {name}. Remove it.")
        if reading.treatment_key in used and name not in ("variance", "censoring"):
            raise InputError(
                f"The treatment {reading.treatment_name!r} is among the covariates of {name}. "
                "Remove it: every term of the rule is already crossed with the treatment."
            )
        # A baseline may be a covariate of a change score, so all of the outcome must be there.
        if outcome.keys and outcome.keys.keys() <= request.keys.keys():
            raise InputError(
                f"The outcome {listing(outcome.keys)} is among the covariates of {name}. Remove it."
            )


def stack_columns(keys: Mapping[Hashable, str], columns: Columns, n_rows: int) -> Array:
    matrix = np.empty((len(keys), n_rows))
    for position, key in enumerate(keys.values()):
        matrix[position] = cols.as_numbers(columns[key], key)
    return np.ascontiguousarray(matrix.T)


def array_recipe(
    endog: Any, exog: Any, treatment: Any, arguments: ModelOptions, namespace: Namespace
) -> Recipe:
    if isinstance(endog, str):
        raise InputTypeError("endog must be the outcome's values. For a formula use from_formula.")
    rows = Rows.of_arrays({"endog": endog, "exog": exog, "treatment": treatment})
    table = as_table(exog, "exog")
    if not table.shape[1]:
        raise InputError("exog has no columns. Give it at least a constant.")
    check_size({"exog": table.shape[1]}, len(table), 1)
    if is_frame(exog) and rows.index.equals(table.index):
        rows.frame = table  # so that nuisance formulas can name its columns
    leave_out_zero_weights(rows, arguments.sample_weight)
    return Recipe(partial(_read_arrays, endog, exog, treatment), rows, arguments, namespace)


def _read_arrays(
    endog: Any,
    exog: Any,
    treatment: Any,
    rows: Rows,
    arguments: ModelOptions,
    namespace: Namespace,
    whole: Data | None,
) -> Data:
    outcome_key = rows.vector(endog, "endog", allow_missing=arguments.dropout is not None)
    exog_keys = rows.table(exog, "exog")
    reading = Reading(rows, treatment, arguments, namespace, outcome_key)
    arms = reading.arms(whole.sample.arms if whole else None)
    check_size({"exog": len(exog_keys)}, reading.n, len(arms.labels) - 1)
    outcome = reading.outcome(outcome_key, "The outcome (endog)")
    matrix = stack_columns(exog_keys, reading.columns, reading.n)
    named = is_frame(exog) or getattr(exog, "name", None) is not None
    names = [str(label) for label in exog_keys] if named else _default_names(matrix)
    names = names if whole is None else list(whole.sample.names)
    sample = reading.sample(outcome, matrix, names, names, arms)
    labels = tuple(one if isinstance(one, bytes) else plain(one) for one in exog_keys)
    layout = Layout(
        name_of(endog, "y"),
        reading.treatment_name,
        exog_labels=labels if named else None,
        labelled_output=named or isinstance(endog, pd.Series | pd.DataFrame),
    )
    rule_keys = dict(zip(layout.exog_labels or names, exog_keys.values(), strict=True))
    return _finished(reading, sample, layout, whole, [outcome_key], rule_keys)


def _default_names(matrix: Array) -> list[str]:
    """statsmodels' names for unnamed columns."""
    constants = np.flatnonzero(is_flat(matrix) & (matrix[0] != 0))[:1]
    names = [f"x{number + 1}" for number in range(matrix.shape[1] - len(constants))]
    for position in constants:
        names.insert(position, "const")
    return names
