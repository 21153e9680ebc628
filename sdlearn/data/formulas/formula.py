"""A formula's design matrix, on the training rows and on new ones."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.limits import check_size
from sdlearn.data.columns.rows import Rows, Screen
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas import transforms
from sdlearn.data.formulas.coding import Coding
from sdlearn.data.formulas.expressions import Expression, Memory
from sdlearn.data.formulas.factors import (
    Factor,
    guessed_rows,
    learn_factor,
    tidies_labels,
    unusable_rows,
)
from sdlearn.data.formulas.namespaces import Namespace, Resolver, capture_namespace
from sdlearn.data.formulas.new_columns import Kind, kind_of, like_training
from sdlearn.data.formulas.new_factors import at_once, encoded, holds_alone, on_new_rows
from sdlearn.data.formulas.parsing import Term, factor_codes, is_call_of, parse_terms
from sdlearn.exceptions import Concern, InputError
from sdlearn.options import Array, listing

__all__ = ["Formula", "FormulaRequest", "capture_namespace", "request_formula"]

# A factor's attributes, by the keys under which they are saved.
_PLAIN_FIELDS = {"takes_gaps": "fills_missing"} | {
    name: name
    for name in ("converted", "strict", "n_columns", "levels", "level_names", "contrasts")
}


@dataclass(frozen=True)
class FormulaRequest:
    """A formula whose columns have been asked for, but not yet masked."""

    text: str
    keys: dict[Hashable, str]
    outside: dict[str, Any]

    def bind(self, columns: Columns, n_rows: int) -> Formula:
        used = cols.pick(columns, self.keys)
        return Formula(self.text, used, self.outside, n_rows, native_types=True)


def request_formula(text: str, rows: Rows, namespace: Namespace, needed_by: str) -> FormulaRequest:
    """Ask for a formula's columns, and for the rows that it cannot use to be dropped."""
    codes = factor_codes(parse_terms(text, needed_by))
    resolver = Resolver(rows, namespace, needed_by)
    resolver.resolve(codes)
    for code in codes:
        expression = Expression(code, resolver.keys, resolver.outside)
        keys = {name: resolver.keys[name] for name in expression.columns}
        if expression.bare_column is not None:
            rows.require(*keys.values())
        else:
            explain = partial(guessed_rows, expression)
            rows.screens.append(Screen(keys, partial(unusable_rows, expression), explain=explain))
    return FormulaRequest(text, resolver.keys, resolver.outside)


@dataclass(frozen=True, eq=False)
class Formula:
    """A right-hand side, with a private copy of everything needed to evaluate it again.

    `native_types` is False in format-1 files, whose terms saw text as categories, times in UTC and
    no missing value. `recalled` is what `learned` gave, and stands in for the training rows.
    The design lacks the columns at the positions `left_out`. In the rows that were fitted, each was
    that combination of the others, and a new row in which it is not is undefined.
    """

    text: str
    columns: dict[Any, pd.Series]
    outside: dict[str, Any]
    n_rows: int
    native_types: bool = False
    recalled: dict[str, Any] | None = None
    left_out: dict[int, Array] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, since patsy's objects refuse to be pickled."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def __deepcopy__(self, _: Any) -> Formula:
        """Nothing changes a formula, and the modules among its names cannot be copied."""
        return self

    def learned(self) -> dict[str, Any]:
        """All that was learned from the training rows, as plain data that holds none of them.

        Plain data are builtins, numeric arrays and labels. The keys are:

        ``as_held``
            The field `native_types`.
        ``columns``
            By name, the ``kind``: "float", "integer", "boolean", "date", "mixed times"; "datetime"
            or "duration", with a ``unit``, and an ``epoch`` in the time zone if there is one;
            "category", with ``levels`` and ``ordered``; or "text", with ``levels`` that are None
            if every term translates the labels.
        ``factors``
            By code:

            - ``new_rows``: evaluated "together", evaluated "alone", or "refused".
            - ``n_columns`` if it is numeric. Otherwise ``levels``, their ``level_names``, and
              ``contrasts``: None for treatment coding, else a ``matrix`` and ``suffixes`` under
              "full" and "reduced".
            - ``converted``: whether it sees text as categories and dates as times.
            - ``takes_gaps``: whether it deals with missing values itself.
            - ``strict``: whether a value that turns undefined on the way leaves a row undefined.
            - ``statistics``, by their text: a scalar, or ``quantiles`` and their ``levels``.
            - ``transforms``, by their text: ``centre`` and ``scale``; a spline's arguments, with
              its knots and bounds spelt out; or the ``attributes`` of a user's own transform.
        """
        if self.recalled is not None:
            return copy.deepcopy(self.recalled)
        factors = {
            code: {
                **{key: getattr(factor, name) for key, name in _PLAIN_FIELDS.items()},
                "new_rows": self._on_new_rows[code],
                "statistics": factor.memory.statistics,
                "transforms": {
                    text: transforms.as_plain(state, text, self.n_rows)
                    for text, state in factor.memory.transforms.items()
                },
            }
            for code, factor in self._factors.items()
        }
        learned = {"as_held": self.native_types, "columns": self._kinds, "factors": factors}
        return copy.deepcopy(learned)

    @property
    def column_names(self) -> list[Hashable]:
        return list(self.columns if self.recalled is None else self.recalled["columns"])

    @cached_property
    def _terms(self) -> list[Term]:
        return parse_terms(self.text)

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        names = set(self.column_names)
        return {code: Expression(code, names, self.outside) for code in factor_codes(self._terms)}

    def _learn(self) -> dict[str, Array]:
        """The encoded training values; the factors that come with them are cached."""
        factors, values = {}, {}
        for code, expression in self._expressions.items():
            factor, raw = learn_factor(expression, self.columns, self.n_rows, self.native_types)
            factors[code] = factor
            try:
                values[code] = encoded(factor, raw)
            except InputError:
                raise InputError(
                    f"{code} has values that are not among its levels. List every value."
                ) from None
        object.__setattr__(self, "_factors", factors)
        return values

    @cached_property
    def _factors(self) -> dict[str, Factor]:
        if self.recalled is None:
            self._learn()
            return self._factors
        return {
            code: Factor(
                self._expressions[code],
                Memory(known["statistics"], known["transforms"]),
                by_row=known["new_rows"] == "together",
                **{name: known[key] for key, name in _PLAIN_FIELDS.items()},
            )
            for code, known in self.recalled["factors"].items()
        }

    @cached_property
    def _users(self) -> dict[Hashable, list[Factor]]:
        """The factors that use each column."""
        users: dict[Hashable, list[Factor]] = {name: [] for name in self.column_names}
        for factor in self._factors.values():
            for name in factor.expression.columns:
                users[name].append(factor)
        return users

    def _takes_any_label(self, column: Hashable) -> bool:
        return all(
            tidies_labels(one.expression) and not (one.converted or ".cat." in one.expression.name)
            for one in self._users[column]
        )

    @cached_property
    def _kinds(self) -> dict[Hashable, Kind]:
        if self.recalled is not None:
            return dict(self.recalled["columns"])
        return {
            name: kind_of(column, with_levels=not self._takes_any_label(name))
            for name, column in self.columns.items()
        }

    @cached_property
    def _on_new_rows(self) -> dict[str, str]:
        if self.recalled is not None:
            return {code: known["new_rows"] for code, known in self.recalled["factors"].items()}

        def verdict(factor: Factor) -> str:
            if factor.by_row:
                return "together"
            return "alone" if holds_alone(factor, self.columns, self.n_rows) else "refused"

        return {code: verdict(factor) for code, factor in self._factors.items()}

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self.text, self._terms, self._factors)

    @property
    def names(self) -> list[str]:
        return [one for k, one in enumerate(self._coding.names) if k not in self.left_out]

    @property
    def terms(self) -> list[str]:
        """The term to which each column belongs."""
        return [one for k, one in enumerate(self._coding.terms) if k not in self.left_out]

    @property
    def is_vectorised(self) -> bool:
        """Whether new rows are evaluated together, which is much faster than one by one."""
        return all(factor.by_row for factor in self._factors.values())

    @property
    def is_plain(self) -> bool:
        """Whether every factor is a bare column, which is defined wherever it is not missing."""
        bare = all(one.bare_column is not None for one in self._expressions.values())
        return bare and not self.left_out

    def is_factor(self, column: Hashable) -> bool:
        """Whether the column enters only through its levels, as under ``C()``."""
        return all(is_call_of(one.expression.tree, "C") for one in self._users[column])

    def fills_missing(self, column: Hashable) -> bool:
        """Whether a row may have a value even though this column is missing."""
        return all(factor.fills_missing for factor in self._users[column])

    def build(self, copies: int = 1) -> Array:
        """The design on the training rows, after checking each factor and the size."""
        values = self._learn()
        widths = {
            ":".join(term) or "Intercept": math.prod(self._factors[code].width for code in term)
            for term in self._terms
        }
        if not widths:
            raise InputError(f"The formula {self.text!r} has no terms.")
        check_size(widths, self.n_rows, copies)
        design = self._coding.matrix(values, self.n_rows)
        if not self.names:
            raise InputError(f"The formula {self.text!r} has no columns.")
        if any(len(term) > 1 for term in self._terms):
            cols.check_finite(design, f"A product in {self.text!r:.200}")
        return design

    @property
    def expression(self) -> Expression:
        """Of a formula that is one factor, as an outcome is."""
        (expression,) = self._expressions.values()
        return expression

    def outcome(self, columns: Columns | None = None) -> Array:
        """The values of a formula that is one numeric or boolean factor."""
        code, column = self.expression.code, self.expression.bare_column
        name = f"The outcome {code!r}"
        if column is not None:
            return cols.as_numbers((columns or self.columns)[column], name)
        if columns is None:
            values = self._learn()[code]
        else:
            values = self._new_values(columns, len(next(iter(columns.values()), ())))[code]
        if values.shape[1] != 1:
            raise InputError(f"{name} must be one number for each row.")
        if (levels := self._factors[code].levels) is None:
            return cols.as_numbers(pd.Series(values[:, 0]), name)
        codes = np.nan_to_num(values[:, 0], nan=-1).astype(np.intp)
        return cols.as_numbers(cols.categorical(codes, levels), name)

    def matrix(self, columns: Columns, n_rows: int) -> Array:
        """The design on the training rows with some column changed, all evaluated together."""
        values = {code: at_once(factor, columns, n_rows) for code, factor in self._factors.items()}
        design = self._coding.matrix(values, n_rows)
        return self._all_defined(
            np.delete(design, list(self.left_out), 1) if self.left_out else design
        )

    def new_matrix(self, columns: Columns, n_rows: int) -> Array:
        """The design on new rows, every one of which must have a value for every term."""
        return self._all_defined(self.partial_matrix(columns, n_rows))

    def partial_matrix(self, columns: Columns, n_rows: int) -> Array:
        """The design on new rows, with NaN throughout a row for which a term is undefined."""
        whole = self._coding.matrix(self._new_values(columns, n_rows), n_rows)
        design = np.delete(whole, list(self.left_out), axis=1) if self.left_out else whole
        for position, slopes in self.left_out.items():
            gap = abs(whole[:, position] - design @ slopes)
            design[gap > 1e-6 * (abs(design) @ abs(slopes) + 1e-3)] = np.nan
        return design

    def undefined_rows(self, columns: Columns, n_rows: int) -> Array:
        if self.left_out:
            return np.asarray(np.isnan(self.partial_matrix(columns, n_rows)).any(axis=1))
        tables = self._new_values(columns, n_rows).values()
        return ~np.isfinite(np.hstack([np.empty((n_rows, 0)), *tables])).all(axis=1)

    def guessed_new_rows(self, columns: Columns, n_rows: int) -> list[Concern]:
        """What a user's function made of the missing values among new rows."""
        concerns = []
        for code, factor in self._factors.items():
            own = [columns[name] for name in factor.expression.columns]
            if factor.fills_missing and cols.any_missing(own, n_rows).any():
                unusable: Any = ~np.isfinite(self._new_values(columns, n_rows)[code]).all(axis=1)
                if (cols.any_missing(own, n_rows) & ~unusable).any():  # the others show as NaN
                    concerns += guessed_rows(factor.expression, columns, unusable)
        return concerns

    def _all_defined(self, design: Array) -> Array:
        if count := np.count_nonzero(np.isnan(design).any(axis=1)):
            raise InputError(
                f"A term of {self.text!r:.200} is undefined in {count} of the new rows. Leave "
                "those rows out, or make the term cover their values."
            )
        return design

    def _new_values(self, columns: Columns, n_rows: int) -> dict[str, Array]:
        if refused := [code for code, how in self._on_new_rows.items() if how == "refused"]:
            raise InputError(
                f"The term(s) {listing(refused)} depend on the other rows, so they would mean "
                "something else on new data. Use center(), standardize(), bs() or pd.cut() with "
                "its edges, which mean the same on any rows, or compute the column beforehand."
            )
        if not n_rows:
            return {code: np.empty((0, 1)) for code in self._factors}
        matched = {}
        for name, kind in self._kinds.items():
            any_label = self._takes_any_label(name)
            matched[name] = like_training(columns[name], kind, name, any_label, self.native_types)
        integers = {name for name, kind in self._kinds.items() if kind["kind"] == "integer"}
        values = {}
        for code, factor in self._factors.items():
            values[code] = on_new_rows(factor, matched, n_rows, integers)
            lost = ~np.isfinite(values[code]).all(axis=1)
            for name in factor.expression.columns if lost.any() else ():
                if matched[name].dtype.kind == "f":
                    given = matched[name][lost].dropna().to_numpy()
                    cols.check_finite(given, f"In the new data, {name}")
        return values
