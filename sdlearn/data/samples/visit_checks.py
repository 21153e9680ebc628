"""What a working correlation asks of the visits."""

from __future__ import annotations

import math
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import are_numbered, sorted_naturally
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import BiasWarning, Concern, InputError
from sdlearn.options import Array, is_number, listing

MOST_VISITS = 24
_CLUSTERS_PER_VISIT = 3


def visit_names(sample: Sample, visits: Array) -> list[Any]:
    if sample.visits.labels:
        return [sample.visits.labels[int(one)] for one in visits]
    return [int(one) if one.is_integer() else one for one in visits.tolist()]


def visit_time(sample: Sample, at: Any) -> float:
    """That of the visit which the user names as in the column ``time``."""
    if sample.visits.time is None:
        raise InputError("at names a visit, so the model needs groups and time.")
    times = np.unique(sample.visits.time)
    names = visit_names(sample, times)
    wanted = at / pd.Timedelta(days=1) if isinstance(at, timedelta | np.timedelta64) else at
    if isinstance(at, str) and not sample.visits.labels:  # numbers that were held as text
        wanted = pd.to_numeric(at, errors="coerce")
    for time, name in zip(times.tolist(), names, strict=True):
        close = is_number(name) and is_number(wanted) and math.isclose(name, wanted)
        if close or (sample.visits.labels and np.ndim(wanted) == 0 and name == wanted):
            return float(time)
    dates = " Dates count as days from the first." * isinstance(at, date | np.datetime64)
    raise InputError(
        f"at={at!r:.60} is not a visit. Choose from {listing(names, MOST_VISITS)}.{dates}"
    )


def check_planned(sample: Sample, when: str) -> None:
    if (count := len(np.unique(np.asarray(sample.visits.time)))) > MOST_VISITS:
        raise InputError(
            f"time must be the planned visit {when}, but it has {count} values against a limit of "
            f"{MOST_VISITS}. Give the visit, and not its exact time."
        )


def nobody_at(arm: Any, visit: Any) -> InputError:
    return InputError(
        f"Nobody in arm {arm!r} has an outcome at visit {visit!r}, so the arms cannot be compared "
        "there. Leave that visit out."
    )


def check_visits(sample: Sample, cov_struct: str) -> None:
    """Whether these rows can have this working correlation."""
    asked = f"cov_struct={cov_struct!r}"
    if sample.design.groups is None:
        raise InputError(
            f"{asked} needs groups: the patient, centre or other cluster within which rows are "
            "correlated."
        )
    if sample.visits.time is None:
        if cov_struct != "exchangeable":
            raise InputError(
                f"{asked} needs time: the visit of each row. Where the rows of a cluster have no "
                "order, use cov_struct='exchangeable'."
            )
        return
    check_no_repeat(sample, sample.design.groups, sample.visits.time)
    if cov_struct == "ar1" and not sample.visits.ordered:
        raise InputError(
            f"{asked} needs to know how far apart the visits are, but time holds labels such as "
            f"{listing(sample.visits.labels[:3])}. Give numbers or dates, or an ordered "
            "categorical for evenly spaced visits."
        )
    n_visits, n_clusters = len(np.unique(sample.visits.time)), int(sample.design.groups.max()) + 1
    most = min(MOST_VISITS, n_clusters // _CLUSTERS_PER_VISIT)
    if cov_struct == "unstructured" and n_visits > most:
        raise InputError(
            f"time has {n_visits} distinct visits, too many for {asked}: {n_clusters} clusters "
            f"support at most {most}. Give the planned visit and not its exact time, or use "
            "cov_struct='ar1' or 'exchangeable'."
        )


def order_concerns(sample: Sample) -> list[Concern]:
    """Dropout takes the visits in turn, and text need not say which comes first."""
    time, labels, seen = sample.visits.time, sample.visits.labels, sample.missing.has_outcome
    if time is None or seen is None or seen.all() or sample.visits.ordered or are_numbered(labels):
        return []
    message = (
        f"dropout needs the order of the visits, and the labels of time do not give it: "
        f"{listing(labels)}."
    )
    remedy = "Give time as numbers, or as an ordered categorical."
    attended = np.bincount(np.unique(time, return_inverse=True)[1], seen)
    if (np.diff(attended) > 0).any() and list(labels) == sorted_naturally(labels):
        raise InputError(f"{message} {remedy}")
    return [(f"{message} They were taken in that order. {remedy}", BiasWarning)]


def check_no_repeat(sample: Sample, groups: Array, visit: Array) -> None:
    order = np.lexsort((visit, groups))
    repeated = order[1:][(np.diff(groups[order]) == 0) & (np.diff(visit[order]) == 0)]
    if len(repeated):
        examples = listing(visit_names(sample, np.unique(visit[repeated])[:3]))
        raise InputError(
            f"time has a repeated visit within {len(np.unique(groups[repeated]))} cluster(s), "
            f"such as {examples}. A cluster can have one row per visit. Remove duplicate rows, "
            "check that groups names the patient, or use cov_struct='exchangeable' without time."
        )


def check_nested(design: StudyDesign, given: Array) -> None:
    """A sandwich must not part rows that the working correlation has mixed."""
    if len(np.unique(design.units * (given.max() + 1) + given)) > design.n_units:
        raise InputError(
            "With cov_struct, the groups in cov_kwds must hold the model's clusters whole, as "
            "centres hold patients. These split some of them."
        )
