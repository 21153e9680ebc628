"""The columns of a kernel rule: a constant, slopes, curves, boxes and a joint kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from sdlearn.data.samples.sample import Sample, is_flat
from sdlearn.estimation.terms import Terms
from sdlearn.options import Array

CHUNK_ROWS = 4_000
FEWEST_AVERAGED = 3  # knots and landmarks are means of rows, so that a file need hold no row
_JITTER = 1e-8
_SHORTER = 4.0
_FAR = 60.0  # smaller exponentials would only slow the arithmetic
_ROWS_FOR_SHAPES = 20_000


def profile(kernel: str, squares: Array, *, short: bool = False) -> tuple[Array, Array | float]:
    """The kernel at squared distances, and the derivative of its log by them."""
    factor = _SHORTER**2 if short else 1.0
    if kernel == "rbf":
        value = -factor / 2 * squares
        return np.exp(np.maximum(value, -_FAR, out=value), out=value), -factor / 2
    distance = np.minimum(np.sqrt(3 * factor * squares), _FAR)  # Matérn 3/2
    return (1 + distance) * np.exp(-distance), -1.5 * factor / (1 + distance)


def squared_distances(first: Array, second: Array) -> Array:
    squares = first @ (-2 * second.T)
    squares += (first**2).sum(axis=1)[:, None]
    squares += (second**2).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def inverse_root(gram: Array) -> Array:
    """R with RRᵀ the inverse of the landmarks' kernel matrix."""
    lower = np.linalg.cholesky(gram + _JITTER * np.eye(len(gram)))
    return linalg.lapack.dtrtri(lower, lower=1)[0].T


@dataclass(frozen=True, eq=False)
class Inputs:
    """The space in which patients are near or far. `term` numbers each input's term in `names`."""

    matrix: Array
    offset: Array
    term: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample, *, as_coded: bool = False) -> Inputs:
        """Unless `as_coded`, the columns of one term are turned so that its coding is no matter."""
        varying, labels = ~is_flat(sample.exog), np.array(sample.terms)
        names = tuple(dict.fromkeys(labels[varying].tolist()))
        blocks, term = [np.zeros((len(labels), 0))], []
        for number, name in enumerate(names):
            columns = np.flatnonzero(varying & (labels == name))
            block = sample.exog[:, columns]
            turn = np.diag(1 / block.std(axis=0)) if as_coded else _turned(block)
            blocks.append(np.eye(len(labels))[:, columns] @ turn)
            term += [number] * turn.shape[1]
        return cls(np.hstack(blocks), sample.exog.mean(axis=0), np.array(term, dtype=int), names)

    @property
    def alone(self) -> Array:
        """The inputs that are a term by themselves."""
        return np.flatnonzero(np.bincount(self.term)[self.term] == 1)

    def at(self, exog: Array) -> Array:
        return (exog - self.offset) @ self.matrix


def _turned(block: Array) -> Array:
    """A factor's levels stand 2 apart, as two equal halves do. Other terms get unit variance."""
    width, centred = block.shape[1], block - block.mean(axis=0)
    spread = centred.std(axis=0)
    key = centred / spread @ np.sqrt(np.arange(2, width + 2) + np.pi)
    levels = centred[np.unique(key, return_index=True)[1]]
    if len(levels) <= width + 1:
        corners = np.sqrt(2) * linalg.helmert(len(levels)).T
        standard = (levels - levels.mean(axis=0)) / spread
        return np.linalg.pinv(standard, 1e-9) @ corners / spread[:, None]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(centred / spread, rowvar=False, ddof=0)))
    real = values > 1e-10
    return vectors[:, real] / np.sqrt(values[real] * real.sum()) / spread[:, None]


@dataclass(frozen=True, eq=False)
class Curve:
    """Natural cubic splines in one input, less its line: orthonormal, from smoothest to roughest.

    `roughness` is each one's integrated squared second derivative, over that of the first.
    """

    input: int
    knots: Array
    matrix: Array
    roughness: Array

    @classmethod
    def of(cls, position: int, values: Array, n_knots: int) -> Curve | None:
        knots = _knots(values, n_knots)
        if len(knots) < 3:
            return None
        natural = linalg.null_space(np.vstack([np.ones(len(knots)), knots]))
        raw = _spline_columns(values[:: -(-len(values) // _ROWS_FOR_SHAPES)], knots)
        line = np.linalg.lstsq(raw[:, :2], raw[:, 2:] @ natural, rcond=None)[0]
        matrix = np.vstack([-line, natural])
        penalty, axes = np.linalg.eigh(natural.T @ abs(knots[:, None] - knots) ** 3 @ natural)
        real = penalty > 1e-11 * penalty[-1]
        matrix = matrix @ (axes[:, real] / np.sqrt(penalty[real]))
        _, sizes, turn = np.linalg.svd(raw @ matrix / np.sqrt(len(raw)), full_matrices=False)
        real = sizes > 1e-5 * sizes[0]
        return cls(
            position, knots, matrix @ turn[real].T / sizes[real], (sizes[0] / sizes[real]) ** 2
        )

    def at(self, inputs: Array) -> Array:
        return _spline_columns(inputs[:, self.input], self.knots) @ self.matrix


def _spline_columns(values: Array, knots: Array) -> Array:
    gaps = abs(values[:, None] - knots)
    return np.column_stack([np.ones(len(values)), values, gaps * gaps * gaps])


def _knots(values: Array, count: int) -> Array:
    """Means of a few neighbouring values, at evenly spaced ranks."""
    ordered, n = np.sort(values), len(values)
    size = max(FEWEST_AVERAGED + 2, n // 100)
    if n < 3 * size or np.count_nonzero(np.diff(ordered)) < 2:
        return np.empty(0)
    centres = np.linspace(size / 2, n - size / 2, min(count, n // size))
    # A window may start inside a row, so that a change of sign mirrors the knots.
    starts = np.clip(centres - size / 2, 0, n - size)
    sums = np.append(0, ordered.cumsum())
    ends = np.interp([starts, starts + size], np.arange(n + 1), sums)
    knots = (ends[1] - ends[0]) / size
    groups = np.append(0, np.cumsum(np.diff(knots) > 1e-4))
    return np.bincount(groups, knots) / np.bincount(groups)


@dataclass(frozen=True, eq=False)
class Box:
    """The chance of being past a cut in each of a few inputs, the cuts being uncertain.

    Each chance is logistic. A negative `steepness` means below the cut.
    """

    inputs: Array
    cuts: Array
    steepness: Array

    @property
    def roughness(self) -> Array:
        """It is tuned as a curve with one spline is."""
        return np.ones(1)

    def at(self, inputs: Array) -> Array:
        past = special.expit((inputs[:, self.inputs] - self.cuts) * self.steepness)
        return past.prod(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Joint:
    """Nyström's features of a kernel in all the inputs, each multiplied by its `inverse_length`.

    `rough` is the share of a second copy with shorter length scales, which follows steps.
    """

    kernel: str
    inverse_length: Array
    rough: float
    landmarks: Array
    landmarks_are_rows: bool = False

    def _kernel(self, inputs: Array) -> Array:
        scaled = inputs * self.inverse_length, self.landmarks * self.inverse_length
        squares = squared_distances(*scaled)
        value = profile(self.kernel, squares)[0]
        value *= 1 - self.rough
        value += self.rough * profile(self.kernel, squares, short=True)[0]
        return value

    @cached_property
    def root(self) -> Array:
        return inverse_root(self._kernel(self.landmarks))

    def at(self, inputs: Array) -> Array:
        return self._kernel(inputs) @ self.root


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns on which a kernel rule's coefficients act."""

    inputs: Inputs
    slopes: bool = True
    curves: tuple[Curve, ...] = ()
    joint: Joint | None = None
    boxes: tuple[Box, ...] = ()

    @property
    def bends(self) -> tuple[Curve | Box, ...]:
        """The parts between the slopes and the joint kernel, each with its own amplitude."""
        return *self.curves, *self.boxes

    @property
    def n_linear(self) -> int:
        return 1 + self.slopes * len(self.inputs.term)

    @property
    def n_additive(self) -> int:
        return self.n_linear + sum(len(bend.roughness) for bend in self.bends)

    @property
    def box_columns(self) -> slice:
        return slice(self.n_additive - len(self.boxes), self.n_additive)

    @property
    def inverse_lengths(self) -> Array:
        """The joint kernel's, for each term."""
        if self.joint is None:
            return np.zeros(len(self.inputs.names))
        return self.joint.inverse_length[np.unique(self.inputs.term, return_index=True)[1]]

    def at(self, exog: Array) -> Array:
        inputs = self.inputs.at(exog)
        blocks = [np.ones((len(inputs), 1)), *[inputs] * self.slopes]
        blocks += [bend.at(inputs) for bend in self.bends]
        return np.hstack(blocks if self.joint is None else [*blocks, self.joint.at(inputs)])


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelTerms(Terms):
    """The basis, and then features that have no fitted coefficient and only widen the bands.

    They are the part of the kernel that the landmarks miss, and the doubt about being in each box.
    """

    basis: Basis

    def features(self, exog: Array) -> Array:
        columns = self.basis.at(exog)
        joint = columns[:, self.basis.n_additive :]
        missed = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", joint, joint), 0))
        inside = columns[:, self.basis.box_columns]
        return np.column_stack([columns, missed, np.sqrt(inside * (1 - inside))])

    def decision(self, coefficients: Array, exog: Array) -> Array:
        fitted = coefficients.reshape(-1, self.width)[: -1 - len(self.basis.boxes)]
        return np.vstack([self.basis.at(exog[rows]) @ fitted for rows in chunks(len(exog))])


def chunks(n: int) -> list[slice]:
    return [slice(start, start + CHUNK_ROWS) for start in range(0, max(n, 1), CHUNK_ROWS)]
