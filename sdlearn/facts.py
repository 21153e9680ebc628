"""The lines of a summary's header, by what they are about; and a p-value within one."""

from __future__ import annotations

from enum import Enum

import numpy as np


class Topic(Enum):
    """Code and saved files go by the name. The value is only printed, and may be reworded."""

    METHOD = "Method"
    ESTIMATOR = "Estimator"
    ADJUSTED_FOR = "Adjusted for"
    ASSIGNMENT = "Assignment"
    POPULATION = "Population"
    ROWS = "Rows"
    NO_OUTCOME = "No outcome"
    WEIGHTS = "Weights"
    STATUS = "Status"
    CENSORED = "Censored"
    COMPETING = "Competing"
    EVALUATED_ON = "Evaluated on"
    IMPUTATIONS = "Imputations"
    NET_OF = "Net of"
    THRESHOLD = "Threshold"
    BUDGET = "Budget"
    OUTCOME = "Outcome"
    BETTER = "Better"
    ARMS = "Arms"
    GROUPS = "Groups"
    MEASURE = "Measure"
    ESTIMAND = "Estimand"
    HORIZON = "Horizon"
    EVENTS = "Events"
    TOTALS = "Totals"
    REFERENCE = "Reference"
    VARIANCE = "Variance"
    NUISANCE = "Nuisance"
    PENALTY = "Penalty"
    SOFTWARE = "Software"
    DESIGN = "Design"
    VISITS = "Visits"
    CORRELATION = "Correlation"
    COVARIANCE = "Covariance"


# Those that a journal's table leaves to the paper's methods.
DETAILS = {
    *(Topic.REFERENCE, Topic.VARIANCE, Topic.NUISANCE, Topic.PENALTY, Topic.SOFTWARE),
    *(Topic.DESIGN, Topic.VISITS, Topic.CORRELATION, Topic.COVARIANCE),
}
# A line that no code picks out needs no topic, and has its label.
Fact = tuple[Topic | str, str]


def label_of(topic: Topic | str) -> str:
    return topic.value if isinstance(topic, Topic) else topic


def p_value(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_clause(pvalue: float) -> str:
    shown = p_value(pvalue)
    return f"p {shown.replace('<', '< ')}" if shown.startswith("<") else f"p = {shown}"
