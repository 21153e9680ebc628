"""The paper's methods and the default, as functions of a training frame."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sdlearn import SDLearning


@dataclass(frozen=True)
class _WithConstant:
    """Results from arrays, which skip the cost of parsing a formula of 120 terms."""

    results: Any

    @property
    def arms(self) -> list[Any]:
        return self.results.arms

    def recommend(self, test: pd.DataFrame) -> pd.Series:
        return self.results.recommend(test.assign(const=1.0))

    def predict(self, test: pd.DataFrame) -> Any:
        return self.results.predict(test.assign(const=1.0))


def lasso(train: pd.DataFrame, *, group: bool | None = None, **options: Any) -> _WithConstant:
    """Columns but ``y`` and ``arm`` are the rule's terms. Allocation is known to be equal."""
    covariates = train.drop(columns=["y", "arm"])
    exog = covariates.loc[:, covariates.nunique() > 1].assign(const=1.0)
    arms = train["arm"].unique()
    equal = dict.fromkeys(arms, 1 / len(arms))
    model = SDLearning(train["y"], exog, train["arm"], propensity=equal, **options)
    return _WithConstant(model.fit_regularized(group=group))


def paper_pair(main_effect: str | None) -> dict[str, Any]:
    published = partial(lasso, group=False, scheme="published", main_effect=main_effect)
    return {"unweighted": partial(published, variance=None), "stabilized": published}
