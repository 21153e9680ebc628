"""Cox's stratified model with Efron's ties, sampling weights and clusters.

statsmodels' PHReg takes no weights, and its robust variance has Breslow's ties whatever was asked.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.data.samples.design import StudyDesign
from sdlearn.options import Array

_MOST_STEPS, _MOST_HALVINGS = 60, 20


class EventTimes:
    """The rows in order of stratum and time, in blocks that tie in both."""

    def __init__(self, time: Array, event: Array, design: StudyDesign) -> None:
        strata = design.given_strata
        blocks, self.block = np.unique(np.column_stack([strata, time]), axis=0, return_inverse=True)
        self.block, self.stratum = self.block.ravel(), blocks[:, 0]
        self.time, self.event, self.design = time, event, design
        # Each event's block, and the share of that block's events which Efron takes to be gone.
        self.of_event = np.sort(self.block[event])
        self.ties = np.bincount(self.of_event, minlength=len(blocks))
        place = np.arange(len(self.of_event)) - np.searchsorted(self.of_event, self.of_event)
        self.gone = place / self.ties[self.of_event]
        self.event_time = blocks[self.of_event, 1]
        totals = self.totals((design.weights * event)[:, None], self.block)[:, 0]
        self.event_weight = totals[self.of_event] / self.ties[self.of_event]

    def totals(self, values: Array, blocks: Array) -> Array:
        return np.column_stack([np.bincount(blocks, one, len(self.stratum)) for one in values.T])

    def _accumulated(self, totals: Array, step: int) -> Array:
        """Within each stratum: forwards in time, or with a `step` of -1 backwards."""
        return (
            pd.DataFrame(totals[::step]).groupby(self.stratum[::step]).cumsum().to_numpy()[::step]
        )

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum of the rows' values over its risk set."""
        everyone = self._accumulated(self.totals(values, self.block), -1)
        tied = self.totals(values * self.event[:, None], self.block)
        return everyone[self.of_event] - self.gone[:, None] * tied[self.of_event]

    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum of the events' values while it was in their risk sets."""
        so_far = self._accumulated(self.totals(values, self.of_event), 1)
        tied = self.totals(values * self.gone[:, None], self.of_event)
        return so_far[self.block] - self.event[:, None] * tied[self.block]


class CoxFit:
    """The partial likelihood at some `coefficients` of the `columns`."""

    def __init__(self, times: EventTimes, columns: Array, coefficients: Array) -> None:
        self.times, self.columns, self.coefficients = times, columns, coefficients
        weights, linear = times.design.weights, np.clip(columns @ coefficients, -200, 200)
        self._risk = weights * np.exp(linear)
        sums = times.at_risk(self._risk[:, None] * np.column_stack([np.ones(len(linear)), columns]))
        self._means, self._hazard = sums[:, 1:] / sums[:, :1], times.event_weight / sums[:, 0]
        self.likelihood = weights @ (linear * times.event) - times.event_weight @ np.log(sums[:, 0])

    def information(self, factor: Array | float = 1.0) -> Array:
        """With each event's part times its `factor`."""
        exposed = self._risk * self.times.while_at_risk((factor * self._hazard)[:, None])[:, 0]
        between = (self._means.T * (factor * self.times.event_weight)) @ self._means
        return (self.columns.T * exposed) @ self.columns - between

    def scores(self, factor: Array | float = 1.0) -> Array:
        """The score residuals, summed within the independent units."""
        times, terms = self.times, np.column_stack([np.ones(len(self._means)), self._means])
        terms = terms * np.reshape(factor, (-1, 1))
        own = (times.totals(terms, times.of_event) / np.maximum(times.ties, 1)[:, None])[
            times.block
        ]
        expected = times.while_at_risk(terms * self._hazard[:, None])
        net = own * (times.design.weights * times.event)[:, None] - expected * self._risk[:, None]
        return times.design.sums(self.columns * net[:, :1] - net[:, 1:])

    @cached_property
    def bread(self) -> Array:
        return np.linalg.pinv(self.information(), 1e-13, hermitian=True)

    def proportionality_pvalue(self, count: int) -> float:
        """A robust score test that the first columns' effects do not follow the events' ranks."""
        ranks = stats.rankdata(self.times.event_time)
        ranks = (ranks - ranks.mean()) / len(ranks)
        net = self.scores(ranks) - self.scores() @ self.bread @ self.information(ranks)
        return score_test(net[:, :count])


def score_test(scores: Array) -> float:
    """The p-value that the sums of these independent contributions have mean zero."""
    fitted, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-8)
    return float(stats.chi2.sf(scores.sum(axis=0) @ fitted, rank))


def fit_cox(times: EventTimes, columns: Array) -> CoxFit | None:
    """None if it does not converge. An infinite coefficient stops where it no longer matters."""
    fit = CoxFit(times, columns, np.zeros(columns.shape[1]))
    for _ in range(_MOST_STEPS):
        gradient = fit.scores().sum(axis=0)
        step = fit.bread @ gradient
        if gradient @ step < 1e-14:
            return fit
        for halvings in range(_MOST_HALVINGS):
            moved = CoxFit(times, columns, fit.coefficients + step / 2**halvings)
            if moved.likelihood >= fit.likelihood - 1e-12 * abs(fit.likelihood):
                break
        fit = moved
    return None
