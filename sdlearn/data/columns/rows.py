"""Line arguments up by row, and apply one mask for missing values to all of them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.frames import as_frame, as_table
from sdlearn.data.columns.labels import plain
from sdlearn.data.columns.values import Columns, is_missing
from sdlearn.exceptions import Concern, InputError, InputTypeError
from sdlearn.options import Array, listing, suggestion


@dataclass(frozen=True)
class Screen:
    """Finds the rows that a term cannot use, from the columns that `keys` gives by name.

    Unless `always`, it is asked only when one of them has a missing value. `explain` is then
    given the columns and the unusable rows.
    """

    keys: Mapping[Hashable, str]
    unusable: Callable[[Columns, int], Array]
    always: bool = False
    explain: Callable[[Columns, Array], list[Concern]] | None = None


def _spelling(label: Hashable) -> str:
    # Python rewrites a name in a formula so, turning the micro sign into a Greek mu.
    return unicodedata.normalize("NFKC", str(plain(label)))


class Rows:
    """The rows of one data set, and every column that has been asked for on them."""

    def __init__(self, frame: pd.DataFrame, *, labelled: bool, subset: Any = None) -> None:
        self.frame = frame
        self.index = frame.index
        self.n_given = len(frame)
        self._labelled = labelled
        self._chosen: Array | None = None
        self._columns: dict[str, pd.Series] = {}
        self._required: set[str] = set()
        self.screens: list[Screen] = []
        self.concerns: list[Concern] = []
        if subset is not None:
            self.choose(self._positions(subset))

    @classmethod
    def of_data(cls, data: Any, subset: Any = None) -> Rows:
        return cls(as_frame(data), labelled=isinstance(data, pd.DataFrame), subset=subset)

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, Any]) -> Rows:
        """Rows follow the first pandas argument's index."""
        for values in arrays.values():
            if isinstance(values, pd.Series | pd.DataFrame):
                return cls(pd.DataFrame(index=values.index), labelled=True)
        name, first = next(iter(arrays.items()))
        return cls(pd.DataFrame(index=pd.RangeIndex(len(as_table(first, name)))), labelled=False)

    def sibling(self) -> Rows:
        """The same rows, with no column asked for yet."""
        twin = Rows(self.frame, labelled=self._labelled)
        if self._chosen is not None:
            twin.choose(self._chosen)
        return twin

    def choose(self, positions: Array) -> None:
        self._chosen, self.index = positions, self.frame.index[positions]

    def keep_only(self, wanted: Array) -> None:
        """Narrow the subset, before any column is asked for."""
        if not wanted.all():
            chosen = np.arange(self.n_given) if self._chosen is None else self._chosen
            self.choose(chosen[wanted])

    def append(self, count: int, extend: Callable[[str, pd.Series], pd.Series]) -> None:
        """Add rows, once every column has been asked for. `extend` gives a column on all rows."""
        self._columns = {key: extend(key, column) for key, column in self._columns.items()}
        if not count:
            return
        labels = pd.Index([f"added {k + 1}" for k in range(count)])
        if self.index.dtype.kind in "iu":
            labels = pd.RangeIndex(count) + self.frame.index.max() + 1
        self.index = self.index.to_flat_index().append(labels)

    def computed(self, values: Array, key: str) -> str:
        """Add a column that was computed on these rows, and may have missing values."""
        return self._add(key, pd.Series(values), allow_missing=True)

    def _positions(self, subset: Any) -> Array:
        table = as_table(subset, "subset")
        if pd.api.types.infer_dtype(table.iloc[:, 0], skipna=True) == "boolean":
            wanted = self._aligned(subset, "subset").iloc[:, 0].astype("boolean")
            return np.flatnonzero(wanted.fillna(False).to_numpy(dtype=bool))
        labels = pd.Index(list(subset))
        unknown = labels[~labels.isin(self.index)]
        if len(unknown) or labels.has_duplicates:
            raise InputError(
                "subset must be a boolean mask or distinct labels of the index; it has "
                + (f"the unknown labels {listing(unknown)}." if len(unknown) else "repeats.")
            )
        return self.index.get_indexer_for(labels)

    def _aligned(self, values: Any, name: str) -> pd.DataFrame:
        table = as_table(values, name)
        if self._labelled and isinstance(values, pd.Series | pd.DataFrame):
            if table.index.equals(self.frame.index):
                return table if self._chosen is None else table.iloc[self._chosen]
            if table.index.equals(self.index):
                return table
            if table.index.is_unique and table.index.nlevels == self.index.nlevels:
                positions = table.index.get_indexer(self.index)
                if (positions >= 0).all():
                    return table.iloc[positions]
            raise InputError(
                f"The index of {name} does not match the other data's: it lacks some labels or "
                f"repeats them in another order. Give both one index, or pass {name} as a numpy "
                "array to match rows by position."
            )
        if len(table) == self.n_given and self._chosen is not None:
            return table.iloc[self._chosen]
        if len(table) != len(self.index):
            raise InputError(f"{name} has {len(table)} rows, but the data have {self.n_given}.")
        return table

    def has(self, column: Hashable) -> bool:
        return self._label(column) in self.frame.columns

    def _label(self, column: Hashable) -> Hashable:
        """The frame's own label: a year is a number in a workbook's header, and text in a CSV's."""
        if column in self.frame.columns:
            return column
        alike = [label for label in self.frame.columns if _spelling(label) == _spelling(column)]
        return alike[0] if len(alike) == 1 else column

    def hint(self, absent: Hashable) -> str:
        """Why a column may be absent: a misspelling, or a file that was read wrongly."""
        names = [str(name) for name in self.frame.columns]
        if absent is not None and absent in self.frame.index.names:
            return " It is in the index: call .reset_index() first."
        if padded := [name for name in names if name != name.strip() == str(absent)]:
            return f" The column {padded[0]!r} has spaces in its name: strip them."
        if len(names) <= 2 and any(re.search(r"[;\t|,]", name) for name in names):
            return f" The columns are {listing(names)}: read the file with the right sep=."
        unnamed = sum(name.startswith("Unnamed: ") for name in names)
        if len(names) == 1 or (names and 2 * unnamed >= len(names)):
            return (
                f" The columns are {listing(names, 3)}. If the file has a title row, read it "
                "with skiprows=."
            )
        if longer := [name for name in names if re.match(rf"{re.escape(str(absent))}\W", name)]:
            return f' In a formula, a name with dots or symbols is written Q("{longer[0]}").'
        return suggestion(absent, names)

    def column(self, column: Hashable, needed_by: str, *, allow_missing: bool = False) -> str:
        """Ask for a column of the frame. The key that comes back is its name in messages.

        With `allow_missing`, a missing value in it does not by itself drop the row.
        """
        if not self.has(column):
            raise InputError(
                f"{needed_by} needs the column {column!r}, which is not in the data."
                + self.hint(column)
            )
        column = self._label(column)
        values = self.frame[column]
        if values.ndim > 1:
            raise InputError(f"The data have several columns named {column!r}. Rename them.")
        chosen = values if self._chosen is None else values.iloc[self._chosen]
        return self._add(f"Column {column!r}", chosen, allow_missing)

    def _add(self, key: str, column: pd.Series, allow_missing: bool) -> str:
        self._columns[key] = column
        if not allow_missing:
            self.require(key)
        return key

    def require(self, key: str) -> None:
        self._required.add(key)

    def vector(self, values: Any, name: str, *, allow_missing: bool = False) -> str:
        """Ask for a column by name, or add a vector from outside the frame."""
        if isinstance(values, str):
            if not len(self.frame.columns):
                raise InputTypeError(
                    f"{name}={values!r} names a column, but there is no data frame. Pass the "
                    "values themselves, or use from_formula."
                )
            return self.column(values, name, allow_missing=allow_missing)
        table = self._aligned(values, name)
        if table.shape[1] != 1:
            raise InputError(f"{name} must be one column, but it has {table.shape[1]}.")
        return self._add(name, table.iloc[:, 0], allow_missing)

    def table(self, values: Any, name: str) -> dict[Hashable, str]:
        """Add a table from outside the frame: the key of each of its columns."""
        table = self._aligned(values, name)
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()]
            raise InputError(f"{name} has several columns named {listing(repeated)}. Rename them.")
        return {
            label: self._add(f"Column {label!r} of {name}", column, allow_missing=False)
            for label, column in table.items()
        }

    def complete(self, *, drop: bool) -> tuple[Array, dict[str, pd.Series]]:
        """The mask of rows with nothing needed missing, and every column normalised on them."""
        absent = {key: is_missing(column) for key, column in self._columns.items()}
        keep = np.ones(len(self.index), dtype=bool)

        def leave_out(rows: Array, keys: Iterable[str]) -> None:
            for key in keys if not drop else ():
                if count := np.count_nonzero(rows & absent[key]):
                    raise InputError(
                        f"{key} has {count} missing value(s). Pass missing='drop' to leave those "
                        "rows out."
                    )
            keep[rows] = False

        for key in self._columns:
            if key in self._required:
                leave_out(absent[key], [key])
        # Every screen sees the same rows, so the order of the terms cannot matter.
        seen = keep.copy()
        for screen in self.screens if seen.any() else ():
            if screen.always or any(absent[key][seen].any() for key in screen.keys.values()):
                columns = {name: self._normalised(key, seen) for name, key in screen.keys.items()}
                unusable = np.zeros_like(seen)
                unusable[seen] = screen.unusable(columns, int(seen.sum()))
                leave_out(unusable, screen.keys.values())
                if screen.explain is not None:
                    said = screen.explain(columns, unusable[seen])
                    self.concerns += [one for one in said if one not in self.concerns]
        return keep, {key: self._normalised(key, keep) for key in self._columns}

    def _normalised(self, key: str, rows: Array) -> pd.Series:
        given = self._columns[key]
        column = cols.normalise(given if rows.all() else given[rows], key)
        if cols.is_text(column) and not rows.all():
            cols.note_dropped_cells(column, given[~rows])
        return column

    def labels(self, key: str, rows: Array) -> pd.Series:
        """A column as labels, on those of `rows` that have one."""
        column = self._columns[key][rows]
        return cols.as_labels(column[~is_missing(column)], key)

    def given(self, key: str) -> pd.Series:
        """A column on all rows, complete or not."""
        return self._columns[key]

    def lacking(self, keys: Iterable[str]) -> Array:
        """The rows in which any of these columns is missing."""
        return cols.any_missing(map(self.given, keys), len(self.index))

    def why_empty(self) -> str:
        if not len(self.index):
            return "The data, or the subset, have no rows."
        return f"No row is complete. {self.most_missing()}"

    def most_missing(self, rows: Array | slice = slice(None)) -> str:
        counts = {key: is_missing(column)[rows].sum() for key, column in self._columns.items()}
        key, total = max(counts, key=counts.__getitem__), len(self.index[rows])
        return f"{key} is missing in {counts[key]} of {total} rows." if counts[key] else ""
