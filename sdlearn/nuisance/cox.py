"""Cox models with a baseline for each arm: as written, or penalised with terms of their own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sdlearn.nuisance.risk_sets import LARGEST_LOG_RISK, RiskSets
from sdlearn.options import Array

# From rows of the model's columns to their log relative risks.
LogRisk = Callable[[Array], Array]

_TRACE_OF_A_PENALTY = 0.1  # keeps the fit finite when a level has no failure
_FIRST_PENALTY = 10.0
_PENALTY_RANGE = (1.0, 1e4)
_CONVERGED = 0.02  # a gain in log likelihood far below its noise
_MOST_STEPS = 25
_ALWAYS_IN = 15  # so few covariates need no screening
_MOST_TERMS = 60
_TERMS_A_ROUND = 6
_ROUNDS = 4
_MOST_PARTNERS = 15


def _newton(
    sets: RiskSets, features: Array, start: Array, penalty: float, *, tune: bool
) -> tuple[Array, float]:
    """Ridge coefficients. To `tune` is to move the penalty to the marginal likelihood's peak."""
    coefficients, identity = start, np.eye(len(start))
    for _ in range(_MOST_STEPS if len(start) else 0):
        score, information = sets.derivatives(features, features @ coefficients)
        if tune:
            penalty = _best_penalty(information, score + information @ coefficients, penalty)
        slope = score - penalty * coefficients
        step = np.linalg.solve(information + penalty * identity, slope)
        if slope @ step < 2 * _CONVERGED:
            return coefficients + step, penalty
        # Far from the peak the quadratic is a poor guide, so no row's risk may leap.
        coefficients = coefficients + step / max(1.0, abs(features @ step).max() / 3)
    return coefficients, penalty


def _best_penalty(information: Array, target: Array, penalty: float) -> float:
    """The fixed point at which the penalty is the degrees of freedom over the squared length."""
    values, vectors = np.linalg.eigh(information)
    values, squares = np.maximum(values, 0), (target @ vectors) ** 2
    for _ in range(4):
        shrink = 1 / (values + penalty)
        wanted = float(values @ shrink) / (float(squares @ shrink**2) + 1e-300)
        penalty = min(max(wanted, _PENALTY_RANGE[0]), _PENALTY_RANGE[1])
    return penalty


def _within(trained: Array, log_risk: LogRisk) -> LogRisk:
    """An outlying row gets no higher or lower risk than any that was seen."""
    low, high = np.clip([trained.min(), trained.max()], -LARGEST_LOG_RISK, LARGEST_LOG_RISK)
    return lambda new: np.clip(log_risk(new), low, high)


def cox_as_written(sets: RiskSets, features: Array, rows: Array) -> LogRisk:
    """`rows` are those of `features` that make up `sets`, in its order."""
    trained, start = features[rows], np.zeros(features.shape[1])
    coefficients, _ = _newton(sets, trained, start, _TRACE_OF_A_PENALTY, tune=False)
    return _within(trained @ coefficients, lambda new: new @ coefficients)


def _promising(
    sets: RiskSets, variables: Array, log_risk: Array, partners: Array, terms: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """The products of a variable and a partner whose score statistics stand out from noise."""
    expected, others = sets.expected(log_risk), variables[:, partners]
    score = variables.T @ (others * (sets.events - expected)[:, None])
    mean = variables.T @ (others * expected[:, None])
    spread = (variables**2).T @ (others**2 * expected[:, None]) - mean**2 / expected.sum()
    statistic = score**2 / (np.maximum(spread, 0) + 1)
    clear = np.argwhere(statistic > 2 * np.log(statistic.size) + 1)
    clear = clear[np.argsort(-statistic[clear[:, 0], clear[:, 1]], kind="stable")]
    pairs = dict.fromkeys((max(j, partners[k]), min(j, partners[k])) for j, k in clear)
    return [pair for pair in pairs if pair not in terms][:_TERMS_A_ROUND]


def penalised_cox(sets: RiskSets, variables: Array, n_covariates: int, rows: Array) -> LogRisk:
    """A ridge on the covariates, which squares, products and products with the arm may join.

    The columns of `variables` are a constant, the covariates and codes for the arm. Many
    covariates must earn their place as the products do, so there may be more of them than rows.
    """
    trained, few = variables[rows], n_covariates <= _ALWAYS_IN
    terms = [(j + 1, 0) for j in range(n_covariates)] if few else []
    arms = range(n_covariates + 1, variables.shape[1])
    most = min(_MOST_TERMS, len(terms) + sets.n_failures // 10)

    def products(values: Array) -> Array:
        first, second = np.array(terms, dtype=int).reshape(-1, 2).T
        return values[:, first] * values[:, second]

    coefficients, penalty = np.zeros(0), _FIRST_PENALTY
    for rounds_left in range(_ROUNDS, -1, -1):
        features = products(trained)
        start = np.concatenate([coefficients, np.zeros(len(terms) - len(coefficients))])
        coefficients, penalty = _newton(sets, features, start, penalty, tune=True)
        log_risk = features @ coefficients
        if not rounds_left or len(terms) >= most:
            break
        lines = [first for first, second in terms if not second][:_MOST_PARTNERS]
        new = _promising(sets, trained, log_risk, np.array([0, *lines, *arms]), terms)
        if not new:
            break
        terms += new[: most - len(terms)]
    return _within(log_risk, lambda new: products(new) @ coefficients)
