"""Repeated train and test splits of a real trial."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.arms import read_arms
from sdlearn.data.columns.labels import label_array
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.values import as_numbers
from sdlearn.data.samples.sources import bind_source, request_source
from sdlearn.exceptions import InputError
from sdlearn.options import Array, check_count


class TrialSplits:
    """Train on a random part of a real trial, and measure the empirical value on the rest.

    Parameters
    ----------
    data : DataFrame
        The trial, with no missing outcome or arm.
    outcome, treatment : str
        Columns of `data`.
    n_train : int
        Rows to train on.
    propensity : dict, optional
        From each arm to its probability, or to a column of them. By default the observed shares.

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_opt().dropna(subset="pd_reduction")
    >>> sdlearn.simulation.TrialSplits(trial, "pd_reduction", "arm", n_train=300).n_train
    300
    """

    def __init__(
        self,
        data: Any,
        outcome: str,
        treatment: str,
        n_train: int,
        propensity: Mapping[Any, float | str] | None = None,
    ) -> None:
        rows = Rows.of_data(data)
        outcome_key = rows.column(outcome, "outcome")
        treatment_key = rows.column(treatment, "treatment")
        request = request_source("propensity", propensity, rows, {})
        if request.candidates:
            raise InputError("TrialSplits needs known propensities, or None for observed shares.")
        kept, columns = rows.complete(drop=True)
        if not kept.all():
            raise InputError(
                f"{np.count_nonzero(~kept)} row(s) have a missing outcome, arm or propensity. "
                "Drop them first."
            )
        check_count("n_train", n_train, 2)
        if n_train >= len(kept):
            raise InputError(f"n_train={n_train} leaves none of the {len(kept)} rows to test on.")
        arms = read_arms(rows.labels(treatment_key, kept), treatment, None)
        known = bind_source(request, columns, len(kept), arms, treatment).known
        outcomes, codes = as_numbers(columns[outcome_key], outcome_key), arms.codes
        shares = np.bincount(codes)[codes] / len(codes)
        chances = shares if known is None else known[np.arange(len(codes)), codes]
        self.n_train = n_train
        self._rows = rows.frame.copy(), outcomes, label_array(arms.labels)[codes], chances


def rows_of(design: Any) -> tuple[pd.DataFrame, Array, Array, Array]:
    """A design's data, with each row's outcome, its arm and that arm's chance."""
    return design._rows  # type: ignore[no-any-return]
