"""Read the variables by which a fit's rows are split into subgroups."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.frames import as_table, is_frame
from sdlearn.data.columns.labels import check_levels
from sdlearn.data.samples.records import Data, on_all_rows
from sdlearn.data.samples.sample import is_flat
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, is_number, listing, suggestion

MOST_NUMBERS = 9  # a numeric column with more distinct values is continuous
MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Covariate:
    """A normalised column on the rows in use."""

    name: str
    column: pd.Series
    is_factor: bool = False
    by_value: bool = False

    @property
    def is_measured(self) -> bool:
        return self.column.dtype.kind in "fi" and not self.is_factor and self.column.nunique() > 2

    @property
    def is_continuous(self) -> bool:
        return self.is_measured and self.column.nunique() > MOST_NUMBERS


@dataclass(frozen=True, eq=False)
class Partition:
    """The row numbers of each level. `given` has the values, if they did not come by name."""

    name: str
    levels: tuple[Any, ...]
    rows: tuple[Array, ...]
    n_missing: int
    given: pd.Series | None = None


def rule_covariates(data: Data) -> dict[Hashable, Covariate]:
    sample, rule = data.sample, data.layout.rule
    if rule is not None:
        return {
            name: Covariate(str(name), column, rule.is_factor(name))
            for name, column in (data.rule_columns or rule.columns).items()
        }
    labels = data.layout.exog_labels or sample.names
    return {
        labels[k]: Covariate(sample.names[k], pd.Series(sample.exog[:, k]))
        for k in np.flatnonzero(~is_flat(sample.exog))
    }


def _under_c(data: Data, name: Hashable) -> bool:
    """Whether the formula of the controls or of a nuisance model takes the column as a factor."""
    arguments = (one if isinstance(one, list) else [one] for one in data.layout.portable.values())
    call = rf"""\bC\(\s*(Q\(["'])?{re.escape(str(name))}\s*["',)]"""
    return any(re.search(call, one) for many in arguments for one in many if isinstance(one, str))


def model_covariates(data: Data) -> dict[Hashable, Covariate]:
    """Those of the controls, the nuisance formulas and the rule."""
    known = {
        label: Covariate(str(label), column, _under_c(data, label))
        for label, column in data.covariates.items()
    }
    return known | rule_covariates(data)


def _named(data: Data, name: Hashable, argument: str) -> Covariate:
    known = model_covariates(data)
    if name in known:
        return known[name]
    if name in (data.layout.treatment_name, data.layout.outcome_name):
        raise InputError(
            f"{argument}={name!r} is the treatment or the outcome. It must be fixed before the "
            "arms are assigned: choose a baseline covariate."
        )
    raise InputError(
        f"{argument}={name!r} is not a covariate of the model, which has "
        f"{listing(known) or 'none'}."
        f"{suggestion(name, known)} For another column pass its values, as in data[{name!r}]."
    )


def _given(data: Data, values: Any, default_name: str, argument: str) -> list[Covariate]:
    """Values for all of the rows, or for those in use."""
    values = on_all_rows(data, values)
    table = as_table(values, argument)
    labelled = data.layout.labelled_output and isinstance(values, pd.Series | pd.DataFrame)
    whole = table.index.equals(data.all_rows) if labelled else len(table) != data.sample.n
    rows = data.rows(whole=whole, labelled=labelled)
    has_names = is_frame(values) or getattr(values, "name", None) not in (None, "")
    names = [
        str(label) if has_names else default_name + (f"_{k + 1}" if table.shape[1] > 1 else "")
        for k, label in enumerate(table.columns)
    ]
    keys = [
        rows.vector(table.iloc[:, k], f"{argument} ({name})", allow_missing=True)
        for k, name in enumerate(names)
    ]
    columns = map(rows.complete(drop=True)[1].get, keys)
    return [Covariate(name, one, by_value=True) for name, one in zip(names, columns, strict=True)]


def read_covariates(data: Data, by: Any, argument: str = "by") -> list[Covariate]:
    if isinstance(by, Mapping):
        return [
            replace(one, name=str(name))
            for name, values in by.items()
            for one in read_covariates(data, values, argument)
        ]
    listed = list(by) if isinstance(by, list | tuple) else [by]
    if len(listed) >= data.sample.n and not any(map(pd.api.types.is_list_like, listed)):
        listed = [np.array(listed, dtype=object)]
    covariates: list[Covariate] = []
    default = "subgroup" if argument == "by" else "variable"
    for position, one in enumerate(listed):
        if isinstance(one, str) or is_number(one):
            covariates.append(_named(data, one, argument))
        elif pd.api.types.is_list_like(one) or is_frame(one):
            covariates += _given(
                data, one, default + (f" {position + 1}" if len(listed) > 1 else ""), argument
            )
        else:
            raise InputTypeError(
                f"{argument} must be a column's name, a Series, a DataFrame or a list of these, "
                f"not {one!r:.60}."
            )
    return covariates


def _shortest(low: float, high: float) -> str:
    """The shortest number that is at least `low` and below `high`."""
    for digits in range(1, 18):
        for value in (low, (low + high) / 2):
            rounded = float(f"{value:.{digits}g}")
            if low <= rounded < high:
                return f"{rounded:.15g}" if digits <= 15 else repr(rounded)
    return repr(float(low))


def _quantile_groups(columns: Sequence[Array], count: int) -> tuple[list[Array], list[str]]:
    """Each label's cut splits the rows as the quantile does. Ties may leave fewer levels."""
    values = np.concatenate(columns)
    values = values[~np.isnan(values)]
    below_top = values[values < values.max()]
    edges = pd.qcut(np.arange(len(values)), count, labels=False).searchsorted(range(1, count)) - 1
    cuts = np.unique(np.minimum(np.sort(values)[edges], below_top.max()))
    # Whole numbers keep a cut that patients have; a gap in a measurement may hold a rounder one.
    whole = (values == values.round()).all()
    texts = [_shortest(cut, cut + 1 if whole else values[values > cut].min()) for cut in cuts]
    labels = [f"≤ {texts[0]}", *(f"> {a} to {b}" for a, b in pairwise(texts)), f"> {texts[-1]}"]
    return [np.where(np.isnan(one), -1, np.searchsorted(cuts, one)) for one in columns], labels


def _levels(covariate: Covariate) -> tuple[Array, list[Any]]:
    codes, levels = cols.codes_and_shown_levels(covariate.column)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{covariate.name!r} has {len(levels):,} levels, and subgroups take at most "
            f"{MOST_LEVELS}. Group them first."
        )
    if not levels:
        raise InputError(f"{covariate.name!r} is missing in every row in use. Leave it out of by.")
    check_levels((one for one in levels if isinstance(one, str)), f"by ({covariate.name})")
    return codes, levels


def split(versions: Sequence[Covariate], count: int = 3) -> list[Partition]:
    """One variable in each of several versions of the data, all cut at the same points."""
    name = versions[0].name
    if any(one.is_continuous for one in versions):
        columns = [cols.as_numbers(one.column, repr(name), allow_missing=True) for one in versions]
        all_codes, labels = _quantile_groups(columns, count)
        coded = [(codes, labels) for codes in all_codes]
    else:
        coded = [_levels(one) for one in versions]
    return [
        Partition(
            name,
            tuple(levels),
            tuple(np.flatnonzero(codes == k) for k in range(len(levels))),
            int(np.count_nonzero(codes < 0)),
            one.column if one.by_value else None,
        )
        for one, (codes, levels) in zip(versions, coded, strict=True)
    ]


def read_subgroups(versions: Sequence[Data], by: Any) -> list[tuple[Partition, ...]]:
    """For each version of the data (one, unless they are imputed), each variable's levels."""
    covariates = [read_covariates(data, by) for data in versions]
    names = pd.Index([one.name for one in covariates[0]])
    if not len(names):
        raise InputError("by is empty. Give at least one variable, or use average_effect().")
    if names.has_duplicates:
        raise InputError(
            f"by has several variables named {listing(names[names.duplicated()])}. Rename them."
        )
    return list(zip(*map(split, zip(*covariates, strict=True)), strict=True))
