"""A sample with its row labels, and how it was read."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.frames import as_table, is_frame
from sdlearn.data.columns.rows import Rows
from sdlearn.data.formulas.formula import Formula
from sdlearn.data.samples.conditions import Condition
from sdlearn.data.samples.incomplete import AbsentVisits
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import Concern
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """How a sample was read, so that new data can be read the same way.

    `portable` holds the arguments that name columns, or BY_VALUE for one that was given as
    values and so cannot be found in new data. `outside` holds their formulas' outside names.
    `formula` is the model's formula as it was typed. One trial of several has in `left_out` the
    mean of each column of their rule that it cannot estimate; the `aliased` ones then mean more.
    """

    outcome_name: str
    treatment_name: str
    outcome: Formula | None = None
    rule: Formula | None = None
    exog_labels: tuple[Hashable, ...] | None = None
    labelled_output: bool = True
    portable: dict[str, Any] = field(default_factory=dict)
    outside: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None
    left_out: dict[str, float] = field(default_factory=dict)
    aliased: tuple[str, ...] = ()

    def __deepcopy__(self, _: Any) -> Layout:
        """Nothing changes a layout, and the modules among its names cannot be copied."""
        return self


@dataclass(frozen=True)
class Region:
    """The patients who meet some conditions, none of whom had the `arm`."""

    arm: int
    conditions: tuple[Condition, ...]
    n_rows: int = 0


@dataclass(frozen=True, eq=False)
class DroppedRows:
    """What is known of the rows that are in no analysis, as they were randomised all the same.

    `arm` and `cluster` are the sample's codes, or -1. Clusters that lost every row have further
    codes. `columns` are the model's covariates.
    """

    arm: Array
    cluster: Array | None
    columns: dict[Hashable, pd.Series]


@dataclass(frozen=True, eq=False)
class Data:
    """A sample with its row labels. `kept` marks the complete rows among `all_rows`.

    `dropped_by_arm` counts the other rows, where their arm is known, in the order of the arms.
    `covariates` has the columns of the controls and the nuisance formulas, for subgroups.
    `concerns` say what reading did that the user may not expect. `n_no_outcome` of the
    dropped rows lacked the outcome.
    """

    sample: Sample
    layout: Layout
    all_rows: pd.Index
    kept: Array
    dropped_by_arm: tuple[int, ...] | None = None
    covariates: dict[Hashable, pd.Series] = field(default_factory=dict)
    concerns: tuple[Concern, ...] = ()
    n_no_outcome: int = 0
    absent_visits: AbsentVisits | None = None
    regions: tuple[Region, ...] = ()
    # Of new rows, whose layout holds those of the training rows.
    rule_columns: dict[Hashable, pd.Series] | None = None
    dropped: DroppedRows | None = None

    @property
    def index(self) -> pd.Index:
        return self.all_rows if self.kept.all() else self.all_rows[self.kept]

    @property
    def n_dropped(self) -> int:
        return int(np.count_nonzero(~self.kept))

    def rows(self, *, whole: bool, labelled: bool) -> Rows:
        """The complete rows, for values that are given on the `whole` data or on those alone."""
        frame = pd.DataFrame(index=self.all_rows if whole else self.index)
        return Rows(frame, labelled=labelled, subset=self.kept if whole else None)


def on_all_rows(data: Data, values: Any) -> Any:
    """Values for the rows that were given, extended to those added for absent visits."""
    if (absent := data.absent_visits) is None:
        return values
    given = data.all_rows[: len(data.all_rows) - absent.count]
    table = as_table(values, "The values")
    if isinstance(values, pd.Series | pd.DataFrame) and not table.index.equals(given):
        has_added = absent.count and data.all_rows.isin(table.index).all()
        if has_added or not (table.index.is_unique and given.isin(table.index).all()):
            return values
        table = table.loc[given]
    if len(table) != len(given):
        return values
    columns = {
        name: absent.padded(one) if (filled := absent.extended(one)) is None else filled
        for name, one in table.items()
    }
    table = pd.DataFrame(columns).set_axis(data.all_rows)
    return table if is_frame(values) else table.iloc[:, 0].rename(getattr(values, "name", None))
