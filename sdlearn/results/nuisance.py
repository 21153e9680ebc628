"""A fit's nuisance models, as users see them."""

from __future__ import annotations

import pandas as pd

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
