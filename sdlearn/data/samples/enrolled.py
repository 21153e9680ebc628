"""Everyone who was given an arm, whether or not they were analysed: the rows of a Table 1."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.samples.records import Data, DroppedRows
from sdlearn.data.samples.subgroups import Covariate, model_covariates, read_covariates
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing


@dataclass(frozen=True, eq=False)
class Enrolled:
    """The analysed rows come first. With visits, a `patient` in two arms has two codes."""

    arm: Array
    patient: Array
    covariates: list[Covariate]


def _joined(analysed: pd.Series, others: pd.Series) -> pd.Series:
    """As the analysed rows have it. Among numbers, a dropped row's text is a missing value."""
    if cols.is_categorical(analysed):
        (codes, levels), (more, own) = map(cols.codes_and_levels, (analysed, others))
        levels += [one for one, at in zip(own, find_labels(own, levels), strict=True) if at < 0]
        codes = np.append(codes, np.append(find_labels(own, levels), -1)[more])
        return cols.categorical(codes, levels, analysed.dtype.ordered, cols.is_text(analysed))
    if analysed.dtype.kind in "fi" and others.dtype.kind not in "fi":
        others = pd.to_numeric(others.astype(object), errors="coerce")
    both = np.append(analysed.to_numpy(object), others.to_numpy(object))
    return cols.normalise(pd.Series(both, dtype=object), "A covariate")


def _on_all_rows(data: Data, values: Any, position: Array) -> list[Covariate]:
    """Values that the user passes, read as if no row had been dropped."""
    whole = replace(data, kept=np.ones(len(data.kept), dtype=bool))
    try:
        read = read_covariates(whole, values, "variables")
    except InputError as error:
        if isinstance(values, str) or data.kept.all():
            raise
        raise InputError(f"{error} The table needs values for the dropped rows too.") from None
    return [replace(one, column=cols.take({0: one.column}, position)[0]) for one in read]


def _covariates(data: Data, variables: Any, dropped: DroppedRows | None) -> list[Covariate]:
    known: dict[Hashable, Covariate] = model_covariates(data)
    if dropped is None:
        return (
            list(known.values())
            if variables is None
            else read_covariates(data, variables, "variables")
        )
    has_arm = dropped.arm >= 0
    position = np.append(np.flatnonzero(data.kept), np.flatnonzero(~data.kept)[has_arm])

    def of_model(name: Hashable) -> Covariate:
        others = dropped.columns.get(name, pd.Series(np.full(len(has_arm), np.nan)))
        return replace(known[name], column=_joined(known[name].column, others[has_arm]))

    def read(one: Any) -> list[Covariate]:
        if isinstance(one, Mapping):
            return [replace(it, name=str(k)) for k, values in one.items() for it in read(values)]
        if isinstance(one, list | tuple) and len(one) < data.sample.n:
            return [it for values in one for it in read(values)]
        if isinstance(one, Hashable) and not isinstance(one, tuple) and one in known:
            return [of_model(one)]
        return _on_all_rows(data, one, position)

    return read(list(known) if variables is None else variables)


def read_enrolled(data: Data, variables: Any, *, everyone: bool) -> Enrolled:
    """By default the `variables` are the model's. Unless `everyone`, the analysed rows alone."""
    sample, dropped = data.sample, data.dropped if everyone else None
    covariates = _covariates(data, variables, dropped)
    if (names := pd.Index([one.name for one in covariates])).has_duplicates:
        raise InputError(f"variables has {listing(names[names.duplicated()])} more than once.")
    arm, cluster = sample.arm, sample.design.groups
    if dropped is not None:
        arm = np.append(arm, dropped.arm[dropped.arm >= 0])
        if cluster is not None and dropped.cluster is not None:
            cluster = np.append(cluster, dropped.cluster[dropped.arm >= 0])
    if sample.visits.time is None or cluster is None:
        return Enrolled(arm, np.arange(len(arm)), covariates)
    # A row with no label is nobody's: it must not pass for one more patient.
    named = np.flatnonzero(cluster >= 0)
    covariates = [replace(one, column=cols.take({0: one.column}, named)[0]) for one in covariates]
    patient = np.unique((cluster * sample.n_arms + arm)[named], return_inverse=True)[1]
    return Enrolled(arm[named], patient, covariates)
