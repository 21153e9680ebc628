"""Amplitudes and length scales, by penalised marginal likelihood.

Each non-linear part pays for the log of its amplitude above a floor, so that noise alone seldom
bends a linear effect. At the floor it hardly moves the estimate, but still widens the bands.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sdlearn.estimation.kernel.basis import Basis, Curve, Joint
from sdlearn.estimation.kernel.evidence import Posterior, Whitened, joint_loss
from sdlearn.options import Array

# Amplitudes are in standard errors of a constant effect.
FLAT = 1e4
_CURVE_FLOOR, _JOINT_FLOOR = 0.2, 0.3
_SLOPES_FLOOR = 3.0  # of all the slopes together
_CURVE_PRICE, _JOINT_PRICE = 0.4, 0.2
_BEND_PRICE = 1.0  # the log of the prior odds on a linear effect, against curves
# A spline's prior variance is its roughness to minus this power: 1 is the cubic smoothing spline.
_DECAY, _DECAY_RANGE, _DECAY_SPREAD = 0.8, (0.3, 2.5), 0.7
_LENGTH_PRICE = 0.5
_INVERSE_LENGTHS = (0.01, 5.0)
_ROUGH = (1e-4, 0.5)
_FIRST_JUMP = 16.0
_MOST_STEPS = 40
_NEGLIGIBLE = 0.1
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Prior:
    """Log amplitudes of each term's slopes, each curve or box, and the kernel; and log decays."""

    slopes: Array
    curves: Array
    decays: Array
    joint: float

    @classmethod
    def first(cls, basis: Basis, amplitude: float = 4.0) -> Prior:
        start, count = np.log(amplitude), len(basis.curves)
        slopes = np.full(len(basis.inputs.names), start)
        return cls(slopes, np.full(count, start), np.full(count, np.log(_DECAY)), start)

    def additive(self) -> Prior:
        return replace(self, joint=np.log(_JOINT_FLOOR))

    def linear(self) -> Prior:
        flat = np.ones(len(self.curves))
        return Prior(
            self.slopes, np.log(_CURVE_FLOOR * flat), np.log(_DECAY * flat), np.log(_JOINT_FLOOR)
        )

    def with_boxes(self, count: int, amplitude: float = _CURVE_FLOOR) -> Prior:
        curves = np.append(self.curves, np.full(count, np.log(amplitude)))
        decays = np.append(self.decays, np.full(count, np.log(_DECAY)))
        return replace(self, curves=curves, decays=decays)

    def packed(self) -> Array:
        return np.concatenate([self.slopes, self.curves, self.decays, [self.joint]])

    def unpacked(self, values: Array) -> Prior:
        ends = np.cumsum([len(self.slopes), len(self.curves), len(self.decays)])
        slopes, curves, decays, rest = np.split(values, ends)
        return Prior(slopes, curves, decays, float(rest[0]))

    def bounds(self) -> list[tuple[float, float]]:
        ranges = [(_SLOPES_FLOOR / np.sqrt(max(len(self.slopes), 1)), FLAT)] * len(self.slopes)
        ranges += [(_CURVE_FLOOR, FLAT)] * len(self.curves) + [_DECAY_RANGE] * len(self.decays)
        return [(np.log(low), np.log(high)) for low, high in [*ranges, (_JOINT_FLOOR, FLAT)]]

    def shapes(self, basis: Basis) -> list[Array]:
        """The log of each spline's share of its curve's standard deviation."""
        pairs = zip(basis.bends, np.exp(self.decays), strict=True)
        return [-decay / 2 * np.log(curve.roughness) for curve, decay in pairs]

    def scales(self, basis: Basis) -> Array:
        """Each column's prior standard deviation."""
        logs = [np.log([FLAT]), self.slopes[basis.inputs.term]]
        logs += [one + shape for one, shape in zip(self.curves, self.shapes(basis), strict=True)]
        count = 0 if basis.joint is None else len(basis.joint.landmarks)
        return np.exp(np.concatenate([*logs, np.full(count, self.joint)]))

    def with_price(self, basis: Basis, loss: float, by_column: Array) -> tuple[float, Array]:
        """The penalised loss and its gradient, from the gradient by the columns' log scales."""
        ends = np.cumsum([basis.n_linear, *(len(curve.roughness) for curve in basis.bends)])
        linear, *curves, joint = np.split(by_column, ends)
        away = (self.decays - np.log(_DECAY)) / _DECAY_SPREAD
        loss += _CURVE_PRICE * np.sum(self.curves - np.log(_CURVE_FLOOR)) + away @ away / 2
        loss += _JOINT_PRICE * (self.joint - np.log(_JOINT_FLOOR))
        by_decay = [one @ shape for one, shape in zip(curves, self.shapes(basis), strict=True)]
        gradient = Prior(
            np.bincount(basis.inputs.term, linear[1:], len(self.slopes)),
            np.array([one.sum() for one in curves]) + _CURVE_PRICE,
            np.array(by_decay) + away / _DECAY_SPREAD,
            joint.sum() + _JOINT_PRICE,
        )
        return loss, gradient.packed()


def _minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: list[tuple[float, float]],
    tolerance: float,
) -> Array:
    """Until the gradient is within `tolerance`, in log likelihood for a unit of a log."""
    start = np.clip(start, *np.transpose(bounds))
    options = {"maxfun": _MOST_STEPS, "gtol": tolerance, "ftol": 1e-10, "maxcor": 20}
    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def tune_amplitudes(rows: Whitened, basis: Basis, start: Prior) -> Prior:
    """With the columns fixed, the rows are passed over only once."""
    (gram, cross), unit = rows.moments(basis), rows.unit

    def objective(values: Array) -> tuple[float, Array]:
        prior = start.unpacked(values)
        posterior = Posterior.of(gram, cross, unit * prior.scales(basis))
        return prior.with_price(basis, posterior.loss, posterior.by_log_scale(rows.width))

    return start.unpacked(_minimise(objective, start.packed(), start.bounds(), 0.1))


def pruned(basis: Basis, prior: Prior) -> Basis:
    """Without the splines whose prior is too tight to matter; each curve keeps its first two."""

    def shortened(curve: Curve, amplitude: float, shape: Array) -> Curve:
        count = max(np.count_nonzero(amplitude + shape > np.log(_NEGLIGIBLE)), 2)
        return replace(curve, matrix=curve.matrix[:, :count], roughness=curve.roughness[:count])

    curves = map(shortened, basis.curves, prior.curves, prior.shapes(basis))
    return replace(basis, curves=tuple(curves))


def tune_joint(
    rows: Whitened, basis: Basis, additive: Prior, joint: Joint, unit: float
) -> tuple[Prior, Joint]:
    """The joint kernel's length for each term, together with all the amplitudes."""
    # The joint kernel starts with most of the curves' amplitude, or they would never yield it.
    size = np.log(2) + max([np.log(3 * rows.unit / unit), *additive.curves])
    start = replace(additive, curves=additive.curves - np.log(8), joint=size)
    inputs, fixed, term = basis.inputs.at(rows.exog), basis.at(rows.exog), basis.inputs.term
    whole, count = replace(basis, joint=joint), len(start.packed())

    def read(values: Array) -> tuple[Prior, Joint]:
        inverse, rough = np.exp(values[count:-1])[term], float(np.exp(values[-1]))
        return start.unpacked(values[:count]), replace(joint, inverse_length=inverse, rough=rough)

    def objective(values: Array) -> tuple[float, Array]:
        prior, trial = read(values)
        loss, by_scale, by_length, by_rough = joint_loss(
            rows, inputs, fixed, unit * prior.scales(whole), trial
        )
        loss, gradient = prior.with_price(whole, loss, by_scale)
        price = _LENGTH_PRICE * np.exp(values[count:-1])
        by_term = np.bincount(term, by_length) + price
        return loss + price.sum(), np.concatenate([gradient, by_term, [by_rough * trial.rough]])

    lengths = np.log(whole.inverse_lengths)
    bounds = start.bounds() + [tuple(np.log(_INVERSE_LENGTHS))] * len(lengths)
    first = np.concatenate([start.packed(), lengths, [np.log(joint.rough)]])
    return read(_minimise(objective, first, [*bounds, tuple(np.log(_ROUGH))], 0.2))


def relevance(rows: Whitened, basis: Basis, prior: Prior) -> Array:
    """For each term, between 0 and 1: how much it acts alone, or in a product with another."""
    scales = rows.unit * prior.scales(basis)
    inputs, term = basis.inputs.at(rows.exog), basis.inputs.term
    mean = Posterior.of(*rows.moments(basis), scales).mean.reshape(-1, rows.width) * scales[:, None]
    residuals = rows.response - np.sum(basis.at(rows.exog) @ mean * rows.codes, axis=1)
    sizes = np.sum(mean**2, axis=1) / rows.unit**2 / rows.width
    owners = [term, *(np.full(len(one.roughness), term[one.input]) for one in basis.curves)]
    strength = np.bincount(np.concatenate(owners), sizes[1:])
    scores = rows.codes * residuals[:, None]
    by_term = np.eye(len(strength))[term]
    products = by_term.T @ sum(((inputs.T * one) @ inputs) ** 2 for one in scores.T) @ by_term
    squares = inputs**2 @ by_term
    products /= (squares.T * np.sum(scores**2, axis=1)) @ squares + 1e-300
    np.fill_diagonal(products, 0)
    strength += 2 * np.maximum(products.max(axis=1) - 2 * np.log(len(strength)), 0)
    return strength / (strength + 10)


def first_joint(basis: Basis, relevances: Array, kernel: str, landmarks: Array) -> Joint:
    weights = relevances + 0.02
    inverse = np.sqrt(weights / max(weights.sum(), 1.0))[basis.inputs.term]
    return Joint(kernel, inverse, 0.02, landmarks)


def tune_boxes(rows: Whitened, basis: Basis, additive: Prior) -> Prior:
    """Curves start at their floor, to take up only what the boxes leave."""
    start = additive.linear().with_boxes(len(basis.boxes), _FIRST_JUMP)
    return tune_amplitudes(rows, replace(basis, joint=None), start)


def weighed(
    rows: Whitened, basis: Basis, priors: list[Prior], box_price: float
) -> list[tuple[float, Array]]:
    """The posterior probability and the scales of each prior: linear, additive, joint, boxes.

    Choosing just one would leave out of the bands the doubt about which is right.
    """
    prices = [0.0, _BEND_PRICE, _BEND_PRICE + _LENGTH_PRICE * basis.inverse_lengths.sum()]
    prices += [box_price] if basis.boxes else []
    moments, scales = rows.moments(basis), [rows.unit * prior.scales(basis) for prior in priors]
    losses = [
        prior.with_price(basis, Posterior.of(*moments, one).loss + price, 0 * one)[0]
        for prior, one, price in zip(priors, scales, prices, strict=True)
    ]
    weights = special.softmax(-np.array(losses))
    weights[weights < _LEAST_WEIGHT] = 0
    return list(zip((weights / weights.sum()).tolist(), scales, strict=True))
