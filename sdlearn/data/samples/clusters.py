"""Clusters and strata, which one column or several together may name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.frames import is_frame
from sdlearn.data.columns.labels import check_levels
from sdlearn.data.columns.ordering import joint_ranks
from sdlearn.data.columns.rows import Rows
from sdlearn.data.samples.design import recode
from sdlearn.exceptions import Concern, CovarianceWarning, InputError
from sdlearn.options import Array


def request_labels(given: Any, name: str, rows: Rows) -> list[str]:
    """The keys of a name, a list of names, a vector or a table."""
    if given is None:
        return []
    is_short = isinstance(given, list | tuple) and 0 < len(given) < min(len(rows.index), 10)
    if is_short and all(isinstance(one, str) for one in given):
        return [rows.vector(one, name) for one in given]
    if is_frame(given) or getattr(given, "ndim", 1) == 2:
        return list(rows.table(given, name).values())
    return [rows.vector(given, name)]


def combination_codes(columns: Sequence[pd.Series], name: str) -> Array:
    """A code for each combination of the columns' labels, in the labels' order."""
    coded = [cols.codes_and_used_levels(column) for column in columns]
    for _, levels in coded:
        check_levels((level for level in levels if isinstance(level, str)), name)
    return joint_ranks((codes for codes, _ in coded), len(columns[0]))


def cluster_codes(*columns: pd.Series) -> Array:
    codes = combination_codes(columns, "groups")
    if not codes.any():
        raise InputError("groups has only one cluster. At least two are needed.")
    return recode(codes)


def combination_concerns(groups: Array, columns: Sequence[pd.Series]) -> list[Concern]:
    """Several columns may have been meant as levels within levels, or as crossed clusters."""
    count = int(groups.max()) + 1
    idle = count == len(groups) or count == max(column.nunique() for column in columns)
    if len(columns) < 2 or not idle:
        return []
    message = (
        f"Each combination of the columns in groups is one cluster, which gives {count}, of at "
        f"most {np.bincount(groups).max()} row(s). They are not nested or crossed levels. To allow "
        "for correlation within the larger unit, pass that column alone."
    )
    return [(message, CovarianceWarning)]
