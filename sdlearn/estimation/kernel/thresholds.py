"""The search for boxes: groups of patients, set by up to three thresholds, where the effect jumps.

No smooth kernel follows a jump well. A box is evaluated by its marginal likelihood given the
slopes, averaged over where its thresholds might have been, so that searching for it is paid for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import factorial

import numpy as np
from scipy import linalg, sparse, special

from sdlearn.estimation.kernel.basis import Basis, Box
from sdlearn.estimation.kernel.evidence import Whitened
from sdlearn.estimation.simplex import row_kron
from sdlearn.options import Array

_MOST_EDGES, _MOST_INPUTS, _STARTS = 3, 12, 3
_FEWEST_ROWS, _LEAST_SHARE = 20, 0.03  # inside a box and outside it, or outliers would earn one
_ROWS_PER_CUT, _MOST_CUTS = 12, 200
_AMPLITUDE = 16.0  # in standard errors of a constant effect
_EDGE_PRICE = 0.5
# A box that falls a little short may still win once the slopes that mimic it are tuned away.
_LEAST_EVIDENCE = (-4.0, -1.0, -1.0)

Edge = tuple[int, int, int]  # 0 for below or 1 for above; the input's place; the cut's place


def _cuts(values: Array) -> tuple[Array, Array]:
    """Points between neighbouring values, and how far each is from the next if some are skipped.

    Their ranks are symmetric, so that a change of sign mirrors them.
    """
    ordered, n = np.sort(values), len(values)
    every = np.flatnonzero(np.diff(ordered) > 1e-9) + 1
    count = int(np.clip(n // _ROWS_PER_CUT, 2, _MOST_CUTS))
    some = every
    if len(every) > count:
        ranks = np.arange(1, count // 2 + 1) * n // count
        ranks = np.append(ranks, n - ranks)
        around = np.append(
            np.searchsorted(every, ranks), np.searchsorted(every, ranks, "right") - 1
        )
        some = every[np.unique(np.clip(around, 0, len(every) - 1))]
    cuts = (ordered[some - 1] + ordered[some]) / 2
    return cuts, np.gradient(cuts) if 1 < len(some) < len(every) else np.zeros(len(cuts))


@dataclass(frozen=True, eq=False)
class _Grid:
    """The cuts of the inputs that are searched, padded with infinity to one length.

    `bins` sums rows between the cuts, and `log_prior` is the chance of each cut and side.
    """

    positions: Array
    values: Array
    cuts: Array
    gaps: Array
    log_prior: Array
    bins: sparse.csr_array

    @classmethod
    def of(cls, inputs: Array, positions: Array, n_eligible: int) -> _Grid:
        values = inputs[:, positions].T
        each = [_cuts(one) for one in values]
        shape = len(each), max(len(own) for own, _ in each)
        cuts, gaps, log_prior = np.full(shape, np.inf), np.zeros(shape), np.full(shape, -np.inf)
        for k, (own, apart) in enumerate(each):
            cuts[k, : len(own)], gaps[k, : len(own)] = own, apart
            log_prior[k, : len(own)] = -np.log(2 * n_eligible * max(len(own), 1))
        n, size = len(inputs), shape[1] + 1
        cells = np.ravel([k * size + cuts[k].searchsorted(one) for k, one in enumerate(values)])
        places = cells, np.tile(np.arange(n), len(each))
        bins = sparse.csr_array((np.ones(len(cells)), places), (len(each) * size, n))
        return cls(positions, values, cuts, gaps, log_prior, bins)

    def inside(self, edges: list[Edge]) -> Array:
        marked = np.ones(self.values.shape[1], dtype=bool)
        for side, place, cut in edges:
            marked &= (self.values[place] > self.cuts[place, cut]) == side
        return marked


@dataclass(frozen=True, eq=False)
class _CandidateBox:
    """A candidate threshold. `evidence` is the log Bayes factor of the box, after its `price`."""

    edges: list[Edge]
    box: Box
    price: float
    evidence: float


class _Search:
    """One more box, added to `columns` that are scaled by their prior standard deviations."""

    def __init__(self, rows: Whitened, grid: _Grid, columns: Array) -> None:
        self.grid, self.width, self.amplitude = grid, rows.width, _AMPLITUDE * rows.unit
        design = row_kron(columns, rows.codes)
        lower = np.linalg.cholesky(design.T @ design + np.eye(design.shape[1]))
        fitted = linalg.solve_triangular(lower, design.T, lower=True).T
        residuals = rows.response - fitted @ (rows.response @ fitted)
        products = row_kron(rows.codes, np.column_stack([residuals, rows.codes, fitted]))
        self.terms = np.column_stack([np.ones(len(products)), products])

    def gains(self, edges: list[Edge]) -> Array:
        """The log likelihood gained by these edges and one more: sides by inputs by cuts."""
        grid, width, n = self.grid, self.width, len(self.terms)
        sums = grid.bins @ (self.terms * grid.inside(edges)[:, None])
        below = sums.reshape(len(grid.cuts), -1, sums.shape[1]).cumsum(axis=1)
        sums = np.stack([below[:, :-1], below[:, -1:] - below[:, :-1]])
        parts = self.amplitude * sums[..., 1:].reshape(*sums.shape[:-1], width, -1)
        score, own, shared = parts[..., :1], parts[..., 1 : width + 1], parts[..., width + 1 :]
        precision = np.eye(width) + self.amplitude * own - shared @ shared.swapaxes(-1, -2)
        explained = np.sum(score * np.linalg.solve(precision, score), axis=(-1, -2))
        gains = (explained - np.linalg.slogdet(precision)[1]) / 2
        enough = np.minimum(sums[..., 0], n - sums[..., 0]) >= max(_FEWEST_ROWS, _LEAST_SHARE * n)
        # Of cuts that hold the same rows, the most central wins, whatever the input's sign.
        return np.where(enough, gains - 1e-6 * abs(grid.cuts), -np.inf)

    def extended(self, edges: list[Edge]) -> tuple[float, list[Edge]]:
        """With the best further edge."""
        scores = self.gains(edges) + self.grid.log_prior
        side, place, cut = map(int, np.unravel_index(scores.argmax(), scores.shape))
        return float(scores.max()), [*edges, (side, place, cut)]

    def settled(self, edges: list[Edge]) -> _CandidateBox | None:
        """Each threshold in turn moves to its best place, and is blurred by its posterior."""
        grid, gain, price, blurred = self.grid, 0.0, -np.log(factorial(len(edges))), []
        for _ in range(len(edges)):
            (side, place, _), *others = edges
            gains = self.gains(others)[side, place]
            gain, scores = float(gains.max()), gains + grid.log_prior[place]
            if not np.isfinite(gain):
                return None
            edges = [*others, (side, place, int(gains.argmax()))]
            price += _EDGE_PRICE + gain - special.logsumexp(scores)
            possible = np.isfinite(scores)
            chances, cuts = special.softmax(scores[possible]), grid.cuts[place, possible]
            mean = chances @ cuts
            spread = chances @ (abs(cuts - mean) + grid.gaps[place, possible] / 4)
            blurred.append((mean, (2 * side - 1) * 2 * np.log(2) / (spread + 1e-9)))
        cuts, steepness = np.transpose(blurred)
        box = Box(grid.positions[[place for _, place, _ in edges]], cuts, steepness)
        return _CandidateBox(edges, box, float(price), gain - float(price))

    def best(self) -> _CandidateBox | None:
        """Slopes mimic most of a corner's first edge, so several are tried."""
        alone = self.gains([])[0]
        strongest = np.argsort(-alone.max(axis=1), kind="stable")[:_STARTS]
        places = np.union1d(strongest, np.arange(min(_STARTS, len(alone))))
        starts = [[(side, int(k), int(alone[k].argmax()))] for k in places for side in (0, 1)]
        candidates = [self.settled(self.extended([])[1])]
        for _ in range(_MOST_EDGES - 1):
            longer = self.settled(max(self.extended(edges) for edges in starts)[1])
            longer = longer and self.settled(longer.edges)
            if longer is None:
                break
            candidates.append(longer)
            starts = [longer.edges]
        return max(filter(None, candidates), key=lambda one: one.evidence, default=None)


def find_boxes(
    rows: Whitened, basis: Basis, line_scales: Array, relevance: Array
) -> tuple[tuple[Box, ...], float]:
    """The boxes that earn their place, and their price in log likelihood.

    `line_scales` are the prior's for the constant and the slopes, and `relevance` ranks the terms.
    """
    inputs, eligible = basis.inputs.at(rows.exog), basis.inputs.alone
    eligible = eligible[np.ptp(inputs[:, eligible], axis=0) > 1e-6]
    if not len(eligible) or len(inputs) < 2 * _FEWEST_ROWS:
        return (), 0.0
    ranked = np.argsort(-relevance[basis.inputs.term], kind="stable")
    grid = _Grid.of(inputs, ranked[np.isin(ranked, eligible)][:_MOST_INPUTS], len(eligible))
    lines = replace(basis, curves=(), joint=None).at(rows.exog) * line_scales
    columns, boxes, price = lines[:, np.append(0, 1 + ranked[: 2 * _MOST_INPUTS])], [], 0.0
    for least in _LEAST_EVIDENCE:
        search = _Search(rows, grid, columns)
        best = search.best()
        if best is None or best.evidence < least:
            break
        boxes.append(best.box)
        price += best.price
        columns = np.hstack([columns, search.amplitude * best.box.at(inputs)])
    return tuple(boxes), price - np.log(factorial(len(boxes)))
