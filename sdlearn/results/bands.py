"""Predicted effects with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.samples.new_data import Patients
from sdlearn.exceptions import InputTypeError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array


class PredictionResults:
    """Predicted effects, with their uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        The effects and their standard errors; a column per arm if there are more than two.
    """

    def __init__(
        self, estimate: Estimate, rows: Patients, functionals: Mapping[Any, Callable[[], Array]]
    ) -> None:
        self._estimate, self._rows, self._functionals = estimate, rows, functionals
        table = self.summary_frame()
        if len(functionals) > 1:
            table = table.swaplevel(axis=1)
        self.predicted_mean, self.se_mean = table["mean"], table["mean_se"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Effects with standard errors and pointwise intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row. With
            more than two arms these are under each arm's label: ``frame["ZD"]``.
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        blocks = []
        for functionals in self._functionals.values():
            table = self._estimate.table(functionals(), alpha)
            blocks.append(table[["coef", "std_err", "ci_lower", "ci_upper"]].to_numpy())
        columns = pd.MultiIndex.from_product([list(self._functionals), names])
        values = self._rows.spread(np.hstack(blocks))
        return pd.DataFrame(values, self._rows.index, names if len(blocks) == 1 else columns)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The interval columns of `summary_frame`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        table = self.summary_frame(alpha)
        return table.loc[:, table.columns.get_level_values(-1).str.startswith("mean_ci")]


def given_rows(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise InputTypeError("data and exog are two names for the new rows. Pass only one.")
    return exog if data is None else data
