"""How a model read its rows, so that it can read each trial among them alone."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.ordering import count_distinct
from sdlearn.data.columns.rows import Rows
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import InputError
from sdlearn.model_options import ModelOptions
from sdlearn.options import Array, listing

_MOST_TRIALS = 1_000


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from re.findall(r"\w+", value)
    elif isinstance(value, list | tuple) and len(value) < 100:
        yield from (word for one in value for word in _words(one))


@dataclass(frozen=True, eq=False)
class Recipe:
    """`reader` takes the rows, the options, the names of the user's code and the whole data.

    It refers to the user's data, and is never saved.
    """

    reader: Callable[[Rows, ModelOptions, Mapping[str, Any], Data | None], Data]
    rows: Rows
    options: ModelOptions
    namespace: Mapping[str, Any]

    def __deepcopy__(self, _: Any) -> Recipe:
        return self

    def read(self) -> Data:
        return self.reader(self.rows.sibling(), self.options, self.namespace, None)

    def kept(self, formula: str = "") -> Recipe:
        """Safe from the data's being sorted later, and without the user's other variables."""
        rows, words = self.rows.sibling(), {*_words([formula, *vars(self.options).values()])}
        rows.frame = rows.frame.copy(deep=False)
        names = {word: self.namespace[word] for word in words if word in self.namespace}
        return replace(self, rows=rows, namespace=names)

    def split(self, column: Any, whole: Data) -> dict[Any, Callable[[], Data]]:
        """For each level, what reads its rows with the coding of the `whole` data."""
        rows = self.rows.sibling()
        key = rows.vector(column, "The column of fit_by", allow_missing=True)
        codes, levels = cols.codes_and_shown_levels(cols.as_labels(rows.given(key), key))
        given = whole.kept[: len(codes)]  # any others were added for absent visits
        if count := np.count_nonzero(codes[given] < 0):
            raise InputError(f"{key} is missing in {count} of the rows in use.")
        if not 2 <= len(levels) <= _MOST_TRIALS:
            raise InputError(f"fit_by needs 2 to {_MOST_TRIALS:,} levels; {key} has {len(levels)}.")
        sample, trial = whole.sample.take(np.arange(given.sum())), codes[given]
        # Where these only told the trials apart, they have no more to do.
        needless: dict[str, Any] = {
            name: None
            for name, own in (("groups", sample.design.groups), ("strata", sample.design.strata))
            if own is not None and count_distinct(trial, own) == count_distinct(trial)
        }
        options = replace(self.options, **needless)
        if "groups" in needless and (options.cov_struct or options.time is not None):
            raise InputError(f"cov_struct and time need several groups within a level of {key}.")

        def reader(k: int) -> Callable[[], Data]:
            return lambda: self._part(codes == k, options, whole, sample.take(trial == k))

        return {level: reader(k) for k, level in enumerate(levels)}

    def _part(self, wanted: Array, options: ModelOptions, whole: Data, expected: Sample) -> Data:
        if lacking := [arm for k, arm in enumerate(expected.arms) if k not in expected.arm]:
            raise InputError(f"It has no complete row in the arm(s) {listing(lacking)}.")
        rows = self.rows.sibling()
        rows.keep_only(wanted)
        data = self.reader(rows, options, self.namespace, whole)
        columns = [expected.names.index(name) for name in data.sample.names]
        ours, theirs = _observed(data.sample, slice(None)), _observed(expected, columns)
        if ours.shape != theirs.shape or not np.allclose(
            ours, theirs, 1e-8, 1e-8 * abs(theirs).max(axis=0)
        ):
            raise InputError(
                "Its rows are not those of the model. Either the data have changed since the model "
                "was built, or the outcome depends on other rows: compute it as a column."
            )
        return data


def _observed(sample: Sample, columns: Any) -> Array:
    table = np.column_stack([sample.outcome, sample.arm, sample.exog[:, columns]])
    return table if sample.missing.has_outcome is None else table[sample.missing.has_outcome]
