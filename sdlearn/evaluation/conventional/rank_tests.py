"""The log-rank test, and Gray's (1988) test of equal cumulative incidence. Both are stratified."""

from __future__ import annotations

import numpy as np
from scipy import stats
from statsmodels.duration.survfunc import survdiff

from sdlearn.data.columns.status import COMPETING, EVENT
from sdlearn.data.samples.design import StudyDesign
from sdlearn.evaluation.conventional.efron import CoxFit, EventTimes, score_test
from sdlearn.options import Array


def logrank_pvalue(time: Array, event: Array, arm: Array, design: StudyDesign) -> float:
    """With clusters or sampling weights, the robust score test of Cox's model."""
    labels, arm = np.unique(arm, return_inverse=True)
    if not event.any():
        return np.nan
    if not design.is_simple:
        indicators = np.eye(len(labels))[arm, 1:]
        null = CoxFit(EventTimes(time, event, design), indicators, np.zeros(len(labels) - 1))
        return score_test(null.scores())
    try:
        statistic = survdiff(time, 1 * event, arm, strata=design.given_strata)[0]
    except np.linalg.LinAlgError:  # the arms are never at risk together
        return np.nan
    return float(stats.chi2.sf(statistic, len(labels) - 1))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """0 where there is nobody left to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _before(values: Array, first: float) -> Array:
    return np.concatenate([np.full_like(values[:1], first), values[:-1]])


def _gray_scores(time: Array, status: Array, arm: Array, n_arms: int) -> tuple[Array, Array]:
    """One stratum's score for each arm, and their covariance. Tables are times × arms."""
    times, position = np.unique(time, return_inverse=True)
    table = np.zeros((3, len(times), n_arms))
    np.add.at(table, (status, position, arm), 1)
    at_risk, events, others = (
        table.sum(axis=0)[::-1].cumsum(axis=0)[::-1],
        table[EVENT],
        table[COMPETING],
    )
    survival = np.cumprod(1 - _ratio(events + others, at_risk), axis=0)
    reaching, count = _before(survival, 1), events.sum(axis=1, keepdims=True)
    incidence = np.cumsum(reaching * _ratio(events, at_risk), axis=0)
    # Those who would be uncensored, had no event of either kind removed them.
    followed = _ratio(at_risk, reaching)
    total, free = followed.sum(axis=1, keepdims=True), followed * (1 - _before(incidence, 0))
    scores = np.sum(events - count * _ratio(free, free.sum(axis=1, keepdims=True)), axis=0)
    pooled = np.cumsum(count / total, axis=0)
    spread = followed[:, :, None] * (np.eye(n_arms) - (followed / total)[:, None, :])
    steps = spread * _ratio(count / total, 1 - _before(pooled, 0))[:, :, None]
    later, odds = steps.sum(axis=0) - steps.cumsum(axis=0), _ratio(1 - pooled, survival)
    # What an event and a competing event do to the scores, and their variances with ties.
    of_event = spread + (1 - odds)[:, None, :] * later
    of_other = odds[:, None, :] * later
    untied = 1 - _ratio(np.maximum(count - 1, 0), total * reaching - 1)
    event_variance = untied * _ratio(reaching * count / total, at_risk)
    other_variance = (1 - _ratio(others - 1, at_risk - 1)) * _ratio(
        reaching**2 * others, at_risk**2
    )
    parts = (of_event, event_variance), (of_other, other_variance)
    return scores, np.add(*(np.einsum("tik,tjk,tk->ij", one, one, size) for one, size in parts))


def gray_pvalue(time: Array, status: Array, arm: Array, strata: Array) -> float:
    labels, arm = np.unique(arm, return_inverse=True)
    rows = (strata == one for one in np.unique(strata))
    each = [_gray_scores(time[one], status[one].astype(int), arm[one], len(labels)) for one in rows]
    scores, covariance = (np.sum(part, axis=0) for part in zip(*each, strict=True))
    if np.linalg.eigvalsh(covariance[1:, 1:])[0] < 1e-10:
        return np.nan
    statistic = scores[1:] @ np.linalg.solve(covariance[1:, 1:], scores[1:])
    return float(stats.chi2.sf(statistic, len(labels) - 1))
