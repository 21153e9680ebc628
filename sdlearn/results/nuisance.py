"""A fit's nuisance models and working correlation, as users see them."""

from __future__ import annotations

import pandas as pd

from sdlearn.data.samples.visit_checks import visit_names
from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.fit import Fit
from sdlearn.nuisance.task import CandidateScores


class NuisanceModel:
    """How the candidates for a variance, main effect or propensity fared.

    Attributes
    ----------
    selected : str
        The candidate with the least held-out loss.
    cv_table : DataFrame
        By candidate: its held-out loss, its weight in the blend, and its tuning.
    n_floored : int
        Rows whose variance was raised to the floor, or whose propensity was clipped.
    """

    def __init__(self, scores: CandidateScores) -> None:
        self.selected = scores.selected
        self.n_floored = scores.n_floored
        self.cv_table = pd.DataFrame(
            {scores.loss_name: scores.losses, "weight": scores.weights, "tuning": scores.tunings},
            pd.Index(scores.names, name="learner"),
        )

    def __repr__(self) -> str:
        return f"Selected: {self.selected}\n{self.cv_table}"


def fitted_correlation(fit: Fit) -> float | pd.DataFrame | None:
    if not isinstance(fit.regression, ClusteredRegression):
        return None
    correlation = fit.regression.correlation
    if correlation.visits is None:
        return correlation.per_unit
    names = visit_names(fit.sample, correlation.visits)
    return pd.DataFrame(correlation.matrix, names, names, copy=True)
