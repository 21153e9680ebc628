"""Who is at risk when: the stratified partial likelihood, and the baseline hazard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.options import Array

LARGEST_LOG_RISK = 10.0  # keeps the digits of a difference between two running sums


def _sums_onwards(values: Array) -> Array:
    """Entry i sums the rows from i on. One more entry, zero, follows the last row."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


def _risk(log_risk: Array) -> Array:
    return np.exp(np.clip(log_risk, -LARGEST_LOG_RISK, LARGEST_LOG_RISK))


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Rows sorted by stratum and time. Every method takes and gives rows in this `order`.

    For each failure, the rows `start:stop` fail with it and the rows `start:end` are at risk.
    `gone` is the share of its ties that Efron's approximation has already removed. Rows
    count by their `weights`, and a failure by the mean `size` of those that tie with it.
    """

    order: Array
    failed: Array
    start: Array
    stop: Array
    end: Array
    gone: Array
    weights: Array
    size: Array

    @classmethod
    def of(cls, clock: Array, failed: Array, stratum: Array, weights: Array) -> RiskSets:
        """`clock` holds whole numbers. A row is at risk up to and including its own."""
        span = 2 * int(clock.max(initial=0)) + 2
        key = stratum * span + 2 * clock + ~failed
        order = np.argsort(key, kind="stable")
        key, failed, weights = key[order], failed[order], weights[order]
        failures = np.flatnonzero(failed)
        at = key[failures]
        start, stop = np.searchsorted(key, at), np.searchsorted(key, at, side="right")
        end = np.searchsorted(key, (at // span + 1) * span)
        sums, ties = _sums_onwards(weights), stop - start
        size = (sums[start] - sums[stop]) / ties
        return cls(order, failed, start, stop, end, (failures - start) / ties, weights, size)

    @property
    def events(self) -> Array:
        return self.weights * self.failed

    @property
    def n_failures(self) -> int:
        return len(self.start)

    def _at_risk(self, values: Array) -> Array:
        sums = _sums_onwards(values)
        gone = self.gone if values.ndim == 1 else self.gone[:, None]
        return (1 - gone) * sums[self.start] + gone * sums[self.stop] - sums[self.end]

    def loss(self, log_risk: Array) -> float:
        """Minus the log partial likelihood."""
        risk = _risk(log_risk)
        total = self._at_risk(self.weights * risk)
        return float(self.size @ np.log(total) - self.events @ np.log(risk))

    def _expected(self, risk: Array, total: Array) -> Array:
        size, step = len(risk) + 1, self.size / total
        changes = (
            np.bincount(self.start, (1 - self.gone) * step, size)
            + np.bincount(self.stop, self.gone * step, size)
            - np.bincount(self.end, step, size)
        )
        return risk * np.maximum(np.cumsum(changes[:-1]), 0)

    def expected(self, log_risk: Array) -> Array:
        """Each row's cumulative hazard while it was at risk, times its weight."""
        risk = self.weights * _risk(log_risk)
        return self._expected(risk, self._at_risk(risk))

    def derivatives(self, features: Array, log_risk: Array) -> tuple[Array, Array]:
        """The score and the information."""
        risk = self.weights * _risk(log_risk)
        total = self._at_risk(risk)
        expected = self._expected(risk, total)
        means = self._at_risk(features * risk[:, None]) / total[:, None]
        information = (features.T * expected) @ features - (means.T * self.size) @ means
        return (self.events - expected) @ features, information

    def baseline_jumps(self, log_risk: Array) -> tuple[Array, Array]:
        """A failing row at each time of failure, and the fall there in log survival at risk 1.

        This is Kalbfleisch and Prentice's estimate without ties, and Kaplan and Meier's when all
        risks are equal.
        """
        first = self.gone == 0
        start, stop, end = self.start[first], self.stop[first], self.end[first]
        sums, count = _sums_onwards(self.weights * _risk(log_risk)), stop - start
        failing, left = sums[start] - sums[stop], sums[stop] - sums[end]
        # A held-out row can outlast all of these, so the curve must not reach zero.
        left = np.where(stop == end, failing / count / 2, left)
        return start, np.log1p(failing / left) * count * self.size[first] / failing
