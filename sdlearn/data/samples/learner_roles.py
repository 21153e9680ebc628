"""Whether a user's learner can do the job that it is given."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import InputTypeError


def is_learner(value: object) -> bool:
    return isinstance(value, type) or hasattr(value, "fit")


def _wrapped(learner: Any) -> Any:
    """The last step of a pipeline, or the estimator of a search."""
    if getattr(learner, "steps", None) and hasattr(learner, "named_steps"):
        return learner.steps[-1][1]
    return getattr(learner, "estimator", None) if hasattr(learner, "refit") else None


def _role(learner: Any) -> str:
    from sklearn.base import is_classifier, is_regressor

    # Objects that merely have fit and predict carry none of scikit-learn's tags.
    with suppress(AttributeError, TypeError):
        if is_classifier(learner):
            return "classifier"
        if is_regressor(learner):
            return "regressor"
    if _wrapped(learner) is not None:
        return _role(_wrapped(learner))
    classifies = hasattr(learner, "predict_proba") or "Classifier" in type(learner).__name__
    return "classifier" if classifies else "unknown"


def is_classifier(learner: Any) -> bool:
    return _role(learner) == "classifier"


def check_classifiers(sample: Sample) -> None:
    """A classifier can learn the main effect only of a 0/1 outcome."""
    has_risks = sample.exposure is None and np.isin(sample.outcome, (0, 1)).all()
    for one in sample.main_effect.candidates:
        if is_learner(one) and not has_risks and is_classifier(one):
            raise InputTypeError(
                f"main_effect needs a regressor with fit and predict, not {one!r:.60}. A "
                "classifier is only for an outcome that is 0 or 1, with no exposure."
            )


def _will_have(learner: Any, method: str) -> bool:
    """A stack with the default final estimator gains its methods only when it is fitted."""
    if hasattr(learner, method):
        return True
    if _wrapped(learner) is not None:
        return getattr(learner, "refit", True) and _will_have(_wrapped(learner), method)
    return getattr(learner, "final_estimator", "") is None and hasattr(type(learner), method)


def check_learner(name: str, value: Any) -> None:
    if isinstance(value, type):
        raise InputTypeError(
            f"{name} was given the class {value.__name__}. Pass an instance: {value.__name__}()."
        )
    if name == "propensity":
        needed = "a classifier with predict_proba"
        is_able = _will_have(value, "predict_proba") and _role(value) != "regressor"
    elif name == "main_effect" and is_classifier(value):
        needed = "a regressor, or a classifier with predict_proba"
        is_able = _will_have(value, "predict_proba")
    else:
        needed = "a regressor with fit and predict"
        is_able = not is_classifier(value) and _will_have(value, "predict")
    if not is_able:
        raise InputTypeError(f"{name} needs {needed}, not {value!r:.60}.")
