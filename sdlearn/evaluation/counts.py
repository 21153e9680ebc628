"""What was observed in each arm, within sets of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome


@dataclass(frozen=True, eq=False)
class Counts:
    """What was observed, sets × arms. `events` is None for an outcome that has none.

    If `kaplan_meier`, that gave the `mean`, which is NaN where follow-up ends before the horizon.
    `seen` counts the rows that have an outcome, where some may not.
    """

    rows: Array
    clusters: Array | None
    mean: Array
    events: Array | None
    varies: Array
    kaplan_meier: bool = False
    seen: Array | None = None

    @property
    def with_outcome(self) -> Array:
        return self.rows if self.seen is None else self.seen

    @classmethod
    def of(cls, sample: Sample, kind: Outcome, sets: Sequence[Array]) -> Counts:
        arm, events, has_outcome = sample.arm, kind.events(sample), sample.missing.has_outcome
        outcome = sample.given_outcome if events is None else events
        seen = [rows if has_outcome is None else rows[has_outcome[rows]] for rows in sets]

        def totals(values: Array) -> Array:
            return np.array([np.bincount(arm[one], values[one], sample.n_arms) for one in sets])

        def clusters(rows: Array) -> Array:
            cells = np.unique(sample.design.units[rows] * sample.n_arms + arm[rows])
            return np.bincount(cells % sample.n_arms, minlength=sample.n_arms)

        own = [[rows[arm[rows] == k] for k in range(sample.n_arms)] for rows in sets]
        return cls(
            totals(np.ones(sample.n)),
            None if sample.design.groups is None else np.array(list(map(clusters, seen))),
            np.array([[kind.observed_mean(sample, rows) for rows in by_arm] for by_arm in own]),
            None if events is None else totals(events),
            np.array([varies_by_arm(arm[rows], outcome[rows], sample.n_arms) for rows in seen]),
            bool(kind.curve_name(sample)),
            None if has_outcome is None else totals(1.0 * has_outcome),
        )

    def take(self, sets: Any) -> Counts:
        arrays = {name: one for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        taken: dict[str, Any] = {name: one[sets] for name, one in arrays.items()}
        return replace(self, **taken)

    @property
    def whole(self) -> Array:
        """`rows` as integers, unless they are means over imputations that differ."""
        return self.rows.astype(int) if (self.rows % 1 == 0).all() else self.rows


def varies_by_arm(arm: Array, outcome: Array, n_arms: int) -> Array:
    by_arm = (outcome[arm == k] for k in range(n_arms))
    return np.array([len(values) > 1 and np.ptp(values) > 0 for values in by_arm])
