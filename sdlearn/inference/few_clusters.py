"""The CR2 and CR3 sandwiches of the whitened rows, and CR2's degrees of freedom.

With Q the design made orthonormal and S = QᵀQ within a cluster, the correction (I - H)^-p of its
residuals is (I - S)^-p on its scores. So no matrix of rows by rows is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.simplex import row_kron
from sdlearn.options import Array

POWERS = {"CR2": 0.5, "CR3": 1.0}
MOST_COEFFICIENTS = 32  # the fourth moments of more would not fit; they share one number
_EXACT_DF = 16
_CELLS = 1_000_000
_ALONE = 1e-8


@dataclass(frozen=True, eq=False)
class SandwichMoments:
    """The mean and covariance of CR2 if the weights are right, after a change of basis by `root`.

    They are sums over clusters, so they hold no patient's row.
    """

    root: Array
    mean: Array
    covariance: Array  # k²×k²

    def satterthwaite(self, functionals: Array) -> Array:
        """The degrees of freedom of each row's t statistic."""
        n_blocks, df = 1 + len(functionals) * self.mean.size // _CELLS, []
        for block in np.array_split(functionals, n_blocks):
            directions = block @ self.root
            directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
            squares = row_kron(directions, directions)
            spread = np.einsum("ij,ij->i", squares @ self.covariance, squares)
            df.append(2 * (squares @ self.mean.ravel()) ** 2 / np.maximum(spread, 1e-300))
        return np.maximum(np.concatenate(df), 1.0)

    def hotelling(self, functionals: Array) -> float:
        """The degrees of freedom of a Wishart with the same total variance (Zhang's)."""
        _, singular, basis = np.linalg.svd(functionals @ self.root, full_matrices=False)
        basis = basis[singular > 1e-12 * singular[0]]
        values, vectors = np.linalg.eigh(basis @ self.mean @ basis.T)
        unit = (vectors / np.sqrt(np.maximum(values, 1e-12))).T @ basis
        pairs, count = np.kron(unit, unit), len(unit)
        return count * (count + 1) / float(np.sum((pairs @ self.covariance) * pairs))


def _by_cluster(fitted: LeastSquares, groups: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For some clusters of one size at a time: the eigenvalues and eigenvectors of S, and scores.

    A cluster with fewer rows than there are coefficients has only that many of each.
    """
    root, sizes = fitted.bread_root, np.bincount(groups)
    order, width = np.lexsort((groups, sizes[groups])), len(root)
    distinct, counts = np.unique(sizes, return_counts=True)
    blocks = np.split(order, np.cumsum(distinct * counts)[:-1])
    for size, block in zip(distinct, blocks, strict=True):
        step = size * max(_CELLS // (width * max(size, min(width, MOST_COEFFICIENTS))), 1)
        for rows in np.split(block, np.arange(step, len(block), step)):
            design = (fitted.regression.whitened(rows)[0] @ root).reshape(-1, size, width)
            scores = np.einsum("gik,gi->gk", design, fitted.residuals[rows].reshape(-1, size))
            across = design.transpose(0, 2, 1)
            if size >= width:
                yield *np.linalg.eigh(across @ design), scores
            else:
                values, vectors = np.linalg.eigh(design @ across)
                inverse = np.where(values > 1e-14, np.maximum(values, 1e-14) ** -0.5, 0.0)
                yield values, across @ vectors * inverse[:, None, :], scores


def _correction(values: Array, power: float) -> Array:
    """A direction that one cluster alone decides leaves no residual, and is passed over."""
    return np.where(values < 1 - _ALONE, np.maximum(1 - values, _ALONE) ** -power, 0.0)


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    return (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)


def one_cluster_decides(fitted: LeastSquares, groups: Array) -> bool:
    if np.bincount(groups, fitted.leverage).max() < 1 - _ALONE:
        return False
    return any(values.max() >= 1 - _ALONE for values, _, _ in _by_cluster(fitted, groups))


def _moments(fitted: LeastSquares, groups: Array) -> SandwichMoments:
    k = len(fitted.bread)
    mean, within, shared = np.zeros((k, k)), np.zeros((k * k, k * k)), np.zeros((k * k, k * k))
    for values, vectors, _ in _by_cluster(fitted, groups):
        # CR2's scores have the covariance `own` within a cluster, and -UᵢUⱼ between two.
        correction = _correction(values, POWERS["CR2"])
        own = _with_eigenvalues(vectors, values * (correction > 0))
        u = _with_eigenvalues(vectors, values * correction)
        mean += own.sum(axis=0)
        own, twice, u = (one.reshape(len(u), -1) for one in (own, u @ u, u))
        within += own.T @ own - twice.T @ twice
        shared += u.T @ u
    own_part, pairs = (one.reshape((k,) * 4).transpose(0, 2, 1, 3) for one in (within, shared))
    between = pairs.reshape(k * k, -1)
    half = own_part + (between @ between.T).reshape((k,) * 4)
    covariance = half + half.transpose(0, 1, 3, 2)
    return SandwichMoments(fitted.bread_root, mean, covariance.reshape(k * k, -1))


def _least_df(fitted: LeastSquares, groups: Array) -> float:
    """The least of the coefficients' own Satterthwaite degrees of freedom.

    The term for pairs of clusters is costly and small, so only the likeliest coefficients get it.
    """
    directions = fitted.bread_root.T
    k = len(directions)
    mean, within, lengths = np.zeros((3, k))
    for values, vectors, _ in _by_cluster(fitted, groups):
        correction = _correction(values, POWERS["CR2"])
        squares = (vectors.transpose(0, 2, 1) @ directions) ** 2
        variances = np.einsum("gi,gik->gk", values * (correction > 0), squares)
        squared_loadings = np.einsum("gi,gik->gk", (values * correction) ** 2, squares)
        mean += variances.sum(axis=0)
        within += (variances**2 - squared_loadings**2).sum(axis=0)
        lengths += squared_loadings.sum(axis=0)
    likeliest = np.argsort(mean**2 / (within + lengths**2 / k + 1e-300))[:_EXACT_DF]
    shared = np.zeros((len(likeliest), k, k))
    for values, vectors, _ in _by_cluster(fitted, groups):
        stretch = (values * _correction(values, POWERS["CR2"]))[:, :, None]
        along = vectors.transpose(0, 2, 1) @ directions[:, likeliest]
        loadings = np.ascontiguousarray((vectors @ (stretch * along)).T)
        shared += loadings @ loadings.transpose(0, 2, 1)
    spread = within[likeliest] + (shared**2).sum(axis=(1, 2))
    return max(float((mean[likeliest] ** 2 / np.maximum(spread, 1e-300)).min()), 1.0)


def cluster_sandwich(
    fitted: LeastSquares, groups: Array, kind: str
) -> tuple[Array, float, SandwichMoments | None]:
    """CR2 or CR3; the degrees of freedom of every test; and any moments to give each its own."""
    root = fitted.bread_root
    meat = np.zeros_like(root)
    for values, vectors, scores in _by_cluster(fitted, groups):
        along = np.einsum("gki,gk->gi", vectors, scores) * _correction(values, POWERS[kind])
        corrected = np.einsum("gki,gi->gk", vectors, along)
        meat += corrected.T @ corrected
    covariance, df = root @ meat @ root.T, int(groups.max())
    if kind == "CR3":
        return covariance, df, None
    if len(root) > MOST_COEFFICIENTS:
        return covariance, _least_df(fitted, groups), None
    return covariance, df, _moments(fitted, groups)
