"""The paper's methods and the default, as functions of a training frame."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sdlearn import SDLearning
from sdlearn.estimation.simplex import outcome_factor, vertices


@dataclass(frozen=True)
class _LinearRule:
    """A fitted rule on clean test rows, by plain matrix products, as most of the time goes here."""

    results: Any

    @property
    def arms(self) -> list[Any]:
        return self.results.arms

    def _effects(self, test: pd.DataFrame) -> np.ndarray:
        slopes, k = self.results.B.drop("const"), len(self.arms)
        decision = test[slopes.index].to_numpy(float) @ slopes.to_numpy()
        return (
            (decision + self.results.B.loc["const"].to_numpy()) @ vertices(k).T / outcome_factor(k)
        )

    def recommend(self, test: pd.DataFrame) -> np.ndarray:
        return np.array(self.arms)[self._effects(test).argmax(axis=1)]

    def predict(self, test: pd.DataFrame) -> np.ndarray:
        effects = self._effects(test)
        return effects[:, 1:] - effects[:, :1]


def lasso(train: pd.DataFrame, *, group: bool | None = None, **options: Any) -> _LinearRule:
    """Columns but ``y`` and ``arm`` are the rule's terms. Allocation is known to be equal."""
    covariates = train.drop(columns=["y", "arm"])
    exog = covariates.loc[:, covariates.nunique() > 1].assign(const=1.0)
    arms = train["arm"].unique()
    equal = dict.fromkeys(arms, 1 / len(arms))
    model = SDLearning(train["y"], exog, train["arm"], propensity=equal, **options)
    return _LinearRule(model.fit_regularized(group=group))


def paper_pair(main_effect: str | None, *, group: bool = False) -> dict[str, Any]:
    published = partial(lasso, group=group, scheme="published", main_effect=main_effect)
    return {"unweighted": partial(published, variance=None), "stabilized": published}
