"""Coverage after selection, with weak signals and unequal variance.

Each method is held to its own target: the true coefficients if debiased, and otherwise the
weighted projection of the true effect on the columns that it selected. SparseLinearDML is slow,
so it gets a fifteenth of the runs.
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from sdlearn import SDLearning
from sdlearn.estimation.simplex import outcome_factor, vertices
from sdlearn.inference.selection import METHODS

CASES = {
    "n=400, p=30, 2 arms": (400, 30, 2),
    "n=400, p=30, 3 arms": (400, 30, 3),
    "n=200, p=300, 2 arms": (200, 300, 2),
}


def draw(rng: np.random.Generator, n: int, p: int, n_arms: int) -> tuple[Any, ...]:
    """Covariates with correlation 0.3 between neighbours. Also gives the arms' coefficients."""
    z = rng.normal(size=(n, p + 1))
    x = (3 * z[:, 1:] + z[:, :-1]) / np.sqrt(10)
    arm, effects = rng.permutation(np.arange(n) % n_arms), np.zeros((p + 1, n_arms))
    signal = [0.3, 0.25, -0.2, 0.15, 0.1] if p < n else [0.8, -0.6, 0.4]
    for k in range(1, n_arms):
        effects[0, k] = 0.3
        effects[2 * k - 1 :][: len(signal), k] = signal
    exog = np.column_stack([np.ones(n), x])
    mean = 1 + x[:, 0] + 0.5 * x[:, 1] + (exog @ effects)[np.arange(n), arm]
    return mean + np.exp(0.4 * x[:, 1]) * rng.normal(size=n), exog, arm, effects


def _record(method: str, ends: Any, target: Any, signal: Any, seconds: float) -> harness.Record:
    covered = (ends[:, 0] <= target) & (target <= ends[:, 1])
    return {
        "method": method,
        "count": len(covered),
        "covered": covered.sum(),
        "signals": signal.sum(),
        "signals_covered": covered[signal].sum(),
        "widths": (ends[:, 1] - ends[:, 0]).round(4),
        "seconds": seconds,
    }


def _projection(fit: Any, truth: np.ndarray, kept: np.ndarray, rows: Any) -> np.ndarray:
    design, _ = fit.regression.whitened(rows)
    target = np.zeros(len(kept))
    standard = np.linalg.solve(fit.terms.to_original, truth)
    target[kept] = np.linalg.lstsq(design[:, kept], design @ standard, rcond=None)[0]
    return fit.terms.to_original @ target


def _naive(fit: Any, kept: np.ndarray) -> np.ndarray:
    design, response = fit.regression.whitened()
    inverse = fit.terms.to_original[np.ix_(kept, kept)] @ np.linalg.pinv(design[:, kept])
    half = 1.96 * np.linalg.norm(inverse, axis=1)
    return np.column_stack([inverse @ response - half, inverse @ response + half])


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    n, p, n_arms = CASES[case]
    outcome, exog, arm, effects = draw(rng, n, p, n_arms)
    truth = (outcome_factor(n_arms) * effects @ np.linalg.pinv(vertices(n_arms)).T).ravel()
    slope = np.arange(len(truth)) >= n_arms - 1
    signal, model, records = abs(truth) > 1e-9, SDLearning(outcome, exog, arm), []

    start = time.perf_counter()
    lasso = model.fit_regularized()
    fitting = time.perf_counter() - start
    for method in ("debiased", "split", "selective") if p < n else ("debiased",):
        if method == "selective" and n_arms > 2:
            lasso = model.fit_regularized(group=False)
        start = time.perf_counter()
        after = lasso.post_selection(method)
        seconds, kept = fitting + time.perf_counter() - start, after._intervals.reported
        target = (
            truth
            if method == "debiased"
            else _projection(lasso._fit, truth, kept, METHODS[method](lasso._fit).rows)
        )
        shown, ends = kept & slope, after.conf_int().to_numpy()[slope[kept]]
        records.append(_record(method, ends, target[shown], signal[shown], seconds))
        if method == "selective":
            ends = _naive(lasso._fit, kept)[slope[kept]]
            records.append(_record("naive refit", ends, target[shown], signal[shown], fitting))
    return records


def peer_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    from econml.dml import SparseLinearDML

    outcome, exog, arm, effects = draw(rng, *CASES[case])
    start = time.perf_counter()
    fitted = SparseLinearDML(discrete_treatment=True, random_state=0).fit(
        outcome, arm, X=exog[:, 1:]
    )
    ends = np.column_stack([np.ravel(end) for end in fitted.coef__interval(alpha=0.05)])
    truth = effects[1:, 1:].T.ravel()
    return [_record("SparseLinearDML", ends, truth, truth != 0, time.perf_counter() - start)]


def summarise(found: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (case, method), runs in found.groupby(["case", "method"], sort=False):
        widths = np.concatenate(runs.widths.tolist())
        rows.append(
            {"case": case, "method": method, "runs": len(runs), "intervals": runs["count"].mean()}
            | harness.ratio(runs.covered, runs["count"], "coverage")
            | harness.ratio(runs.signals_covered, runs.signals, "signal_coverage")
            | {"median_width": np.median(widths), "unbounded": np.isinf(widths).mean()}
            | {"seconds": runs.seconds.median()}
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300)
    tables = [harness.repeat("selection", one_run, list(CASES), options)]
    if options.seed == 0:
        fewer = argparse.Namespace(**vars(options) | {"runs": max(options.runs // 15, 2)})
        tables.append(harness.repeat("selection_peer", peer_run, list(CASES), fewer))
    harness.publish("selection", summarise(pd.concat(tables)), options)
