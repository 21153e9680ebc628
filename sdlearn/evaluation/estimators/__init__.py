"""The estimators of the average effect, by the name that ``method`` takes."""

from __future__ import annotations

from sdlearn.evaluation.estimators.aipw import DoublyRobust
from sdlearn.evaluation.estimators.ancova import Ancova, Lin
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.estimators.unadjusted import Unadjusted

DEFAULT = DoublyRobust.name
ESTIMATORS: dict[str, type[Estimator]] = {
    one.name: one for one in (DoublyRobust, Unadjusted, Ancova, Lin)
}
