"""A user's own rule, and how it is judged like any other."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.samples.new_data import Patients, fitted_patients, read_choices
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import model_covariates
from sdlearn.evaluation.policy import Rule
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing


class Policy(ABC):
    """The base class of your own rule, for `SDLearningResults.value` and `sdlearn.compare`.

    Write `recommend`. If the rule learns from data, write `fit` too, and it is cross-validated.

    Examples
    --------
    >>> import numpy as np, sdlearn
    >>> class DeepPockets(sdlearn.Policy):
    ...     def recommend(self, data):
    ...         return np.where(data["pd_baseline"] > 3, "treatment", "control")
    >>> trial = sdlearn.datasets.load_opt()
    >>> fit = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm").fit()
    >>> round(fit.value(policy=DeepPockets()).estimate, 1)
    0.2
    """

    @abstractmethod
    def recommend(self, data: pd.DataFrame) -> Any:
        """Each patient's arm.

        Parameters
        ----------
        data : DataFrame
            The model's covariates, of the rule and the controls, under the rows' own index.
            Only ordered categories stay categorical.

        Returns
        -------
        array or label
            An arm for each row, or one for all.
        """

    def fit(self, data: pd.DataFrame) -> Policy:
        """Learn the rule. It is called on a copy, before any recommendation.

        Parameters
        ----------
        data : DataFrame
            Some or all of the model's rows: the covariates, the treatment and the outcome. If the
            model has them, also ``exposure``, ``sample_weight``, and ``status``, which is 0 for
            censoring, 1 for the event and 2 for a competing one.

        Returns
        -------
        Policy
            The learned rule, usually ``self``.
        """
        return self


def _frame(patients: Patients, data: Data) -> pd.DataFrame:
    fitted, columns = model_covariates(data), {}
    for name, one in patients.variables().items():
        dtype = fitted[name].column.dtype if name in fitted else one.dtype
        if getattr(dtype, "ordered", False) and one.isin(dtype.categories).all():
            one = one.astype(object).astype(dtype)
        elif isinstance(one.dtype, pd.CategoricalDtype) and not one.cat.ordered:
            one = one.astype(object).infer_objects()
        columns[name] = one.array
    return pd.DataFrame(columns, patients.index[patients.kept], copy=True)


@dataclass(frozen=True, eq=False)
class UsersRule(Rule):
    """The `policy` as it was given, and as it was `learned` from some of the `data`."""

    policy: Policy
    learned: Policy
    data: Data

    @classmethod
    def of(cls, policy: Policy, data: Data) -> UsersRule:
        if not isinstance(policy, Policy):
            raise InputTypeError(
                f"policy must be an instance of a subclass of sdlearn.Policy, not {policy!r:.80}."
            )
        return cls(policy, policy, data).refit(np.arange(data.sample.n))

    @property
    def is_fixed(self) -> bool:
        return type(self.policy).fit is Policy.fit

    def _called(self, method: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
        columns = listing(frame.columns, 30) or "no column"
        try:
            return method(frame)
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"{type(self.policy).__name__} failed with {error!r:.200}. It is given {columns}. "
                "If it needs another covariate, name that in the model's controls."
            ) from error

    def recommend(self, patients: Patients) -> Array:
        frame, name = _frame(patients, self.data), f"{type(self.policy).__name__}.recommend()"
        labels = self._called(self.learned.recommend, frame.copy())
        return read_choices(frame.index, labels, self.data.sample.arms, name)

    def refit(self, rows: Array) -> UsersRule:
        if self.is_fixed:
            return self
        sample, layout = self.data.sample.take(rows), self.data.layout
        seen = sample.missing.has_outcome
        frame = _frame(fitted_patients(self.data, rows), self.data)
        optional = {
            "status": sample.follow_up.status,
            "exposure": sample.exposure,
            "sample_weight": sample.design.sample_weight,
        }
        for name, values in optional.items():
            if values is not None and name in frame:
                raise InputError(f"Policy.fit is given a column {name!r}. Rename that covariate.")
            if values is not None:
                frame[name] = values
        frame[layout.treatment_name] = pd.Series(list(sample.arms)).array[sample.arm]
        frame[layout.outcome_name] = np.where(
            True if seen is None else seen, sample.outcome, np.nan
        )
        fit = copy.deepcopy(self.policy).fit
        # On a fold, an InputError would be taken for too few rows, and the fold left out.
        learned = self._called(fit, frame) if sample.n == self.data.sample.n else fit(frame)
        if not isinstance(learned, Policy):
            raise InputTypeError(
                f"{type(self.policy).__name__}.fit must return a Policy, such as self."
            )
        return replace(self, learned=learned)
