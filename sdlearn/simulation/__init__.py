"""Simulation studies: to plan a trial, or to compare methods."""

from sdlearn.simulation.metrics import (
    average_prediction_error,
    empirical_value,
    misclassification_rate,
)
from sdlearn.simulation.scenarios import Scenario, paper_scenario
from sdlearn.simulation.splits import TrialSplits
from sdlearn.simulation.study import run_study

__all__ = [
    "Scenario",
    "TrialSplits",
    "average_prediction_error",
    "empirical_value",
    "misclassification_rate",
    "paper_scenario",
    "run_study",
]
