"""One run of a study: draw the data once, and score every method on it."""

from __future__ import annotations

import threading
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import label_array, plain
from sdlearn.estimation.simplex import vertices
from sdlearn.options import Array
from sdlearn.runtime import single_threaded
from sdlearn.simulation import metrics
from sdlearn.simulation.scenarios import Scenario, draw_trial
from sdlearn.simulation.splits import TrialSplits, rows_of

Design = Scenario | TrialSplits
Method = Callable[[pd.DataFrame], Any]
# Warning filters and thread limits belong to the whole process. Runs that overlapped in threads
# would take each other's warnings, and leave both changed.
_ONE_RUN_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False)
class Split:
    """Training rows, and test rows with what is known of them."""

    train: pd.DataFrame
    test: pd.DataFrame
    outcome: Array
    arm: Array
    chance: Array
    effects: Array | None = None


def draw_split(design: Design, name: str, run: int, seed: int, n_test: int) -> Split:
    """The seed comes from names and numbers alone, so no worker or order can change it."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), run])
    if isinstance(design, Scenario):
        train, test = design.sample(random_state=rng), draw_trial(design, n_test, rng)
        chance = test.propensity[np.arange(n_test), test.arm]
        return Split(train, test.frame(), test.outcome, test.arm, chance, test.effects)
    data, outcome, arm, chance = rows_of(design)
    chosen, rest = np.split(rng.permutation(len(data)), [design.n_train])
    return Split(data.iloc[chosen], data.iloc[rest], outcome[rest], arm[rest], chance[rest])


def _score(rule: Any, split: Split) -> dict[str, float]:
    test = split.test.copy()
    chosen = rule.recommend(test) if hasattr(rule, "recommend") else rule(test)
    if np.ndim(chosen) == 0 or (isinstance(chosen, tuple) and len(chosen) != len(test)):
        chosen = label_array([chosen[()] if isinstance(chosen, np.ndarray) else chosen] * len(test))
    chosen = np.asarray(chosen)
    if chosen.dtype.kind in "OSMm":
        chosen = label_array([plain(label) for label in chosen.ravel()])
    scores = {"value": metrics.empirical_value(split.outcome, split.arm, chosen, split.chance)}
    if split.effects is None:
        return scores
    scores["misclassification"] = metrics.misclassification_rate(split.effects.argmax(1), chosen)
    if hasattr(rule, "predict") and hasattr(rule, "arms"):
        # From effects, and not f itself, so that the choice of reference cannot matter.
        effects = np.zeros_like(split.effects)
        effects[:, rule.arms[1:]] = np.asarray(rule.predict(test)).reshape(len(test), -1)
        u = vertices(effects.shape[1])
        true, estimated = split.effects @ u, effects @ u
        scores["prediction_error"] = metrics.average_prediction_error(true, estimated)
    return scores


def run_once(
    design: Design, name: str, methods: Mapping[str, Method], run: int, seed: int, n_test: int
) -> list[dict[str, Any]]:
    with _ONE_RUN_AT_A_TIME:
        split = draw_split(design, name, run, seed, n_test)
        return [
            {"design": name, "method": label, "run": run, **_try(method, split)}
            for label, method in methods.items()
        ]


def _try(method: Method, split: Split) -> dict[str, Any]:
    record: dict[str, Any] = {"error": None}
    with single_threaded(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            record |= _score(method(split.train.copy()), split)
        except Exception as error:  # reported by the study, which must outlive one bad run
            record["error"] = f"{type(error).__name__}: {error}"
    record["seconds"] = time.perf_counter() - start
    record["warning"] = str(caught[0].message) if caught else None
    return record
