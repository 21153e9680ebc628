"""Stabilized Direct Learning: who benefits from which treatment, with valid intervals."""

from sdlearn import datasets, exceptions, simulation
from sdlearn.evaluation.users_policy import Policy
from sdlearn.model import DLearning, RDLearning, SDLearning
from sdlearn.options import VarianceSettings
from sdlearn.results.comparing import compare
from sdlearn.results.pooling import pool
from sdlearn.results.programmes import meta_analysis
from sdlearn.results.reporting import write_report
from sdlearn.results.saving import load

__version__ = "0.4.0"

__all__ = [
    "DLearning",
    "Policy",
    "RDLearning",
    "SDLearning",
    "VarianceSettings",
    "compare",
    "datasets",
    "exceptions",
    "load",
    "meta_analysis",
    "pool",
    "simulation",
    "write_report",
]
