"""The working response and its variance, on the scale where the arms' effects add up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from sdlearn.data.samples.sample import Sample
from sdlearn.nuisance.links import Link
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array

_LEAST_COMPLEMENT = 0.15  # of 1 - μ under the log link, where a fitted risk can pass 1


@dataclass(frozen=True, eq=False)
class Point:
    """The current fit. `effects` gives every arm's δ, n×K, only to a scale that needs them."""

    main_effect: Array | None
    variance: Array | None
    effects: Callable[[], Array]
    weight_factors: Array | None = None
    firth_correction: Array | None = None


@dataclass(frozen=True, eq=False)
class Working:
    """What is left for the effects to explain, and its n×K variance.

    A residual times `unit` is on the outcome's scale. `derivatives` are those of a `Regression`.
    """

    response: Array
    variance: Array | None
    unit: Array | float = 1.0
    derivatives: Array | None = None


@dataclass(frozen=True, eq=False)
class Scale:
    """Differences, for which one regression is exact."""

    sample: Sample
    propensity: Array

    def main_effect(self, expected: Array, effects: Callable[[], Array], point: Point) -> Array:
        """From the arms' `expected` means, to go with these effects and the `point`'s variance."""
        return expected.mean(axis=1)

    def effects(self, expected: Array, pilot: Callable[[], Array]) -> Array:
        """The n×K effects that, with the `main_effect`, centre the response on the arms' means."""
        return expected - expected.mean(axis=1, keepdims=True)

    def expected(self, main_effect: Array, effects: Array) -> Array:
        """E(R | x, a), n×K, at each row's own exposure."""
        return main_effect[:, None] + effects

    def in_outcome_units(self, effects: Array, expected: Array) -> Array:
        """Values by arm whose differences are these effects, given the `expected` means."""
        return effects

    def working(self, point: Point) -> Working:
        outcome, main_effect = self.sample.outcome, point.main_effect
        return Working(outcome if main_effect is None else outcome - main_effect, point.variance)

    def family_variance(self, point: Point) -> Array:
        """What the main effect's learners assume of the variance, up to a constant."""
        return np.ones((self.sample.n, 1))

    def variance_shape(self, point: Point, squares: Array) -> Array:
        """The part of the variance that follows from the mean, and so need not be learned."""
        return np.ones((self.sample.n, 1))

    @property
    def iterated(self) -> RatioScale | None:
        """This scale, if one regression is not exact on it."""
        return None

    @property
    def relative_exposure(self) -> Array | float:
        """Each row's own over what it could expect. A variance is learned at the latter."""
        return 1.0

    def observed(self, by_arm: Array) -> Array:
        """Each row's own entry, where one column stands for every arm."""
        return by_arm[:, 0] if by_arm.shape[1] == 1 else self.sample.observed(by_arm)


def _held(effects: Array) -> Array:
    """An outlying covariate must not overflow exp()."""
    return np.clip(effects, -30, 30)


@dataclass(frozen=True, eq=False)
class RatioScale(Scale):
    """g(E[R | x, a]) = m(x) + δ_a(x) + log exposure, made linear at the current fit.

    The variance is proportional to a row's own exposure, which therefore cancels from the weight
    of its residual. That exposure may then depend on the event.
    """

    link: Link
    binary: bool
    expected_exposure: Array | None = None

    @property
    def iterated(self) -> RatioScale:
        return self

    @cached_property
    def relative_exposure(self) -> Array | float:
        if self.sample.exposure is None or self.expected_exposure is None:
            return 1.0
        return (self.sample.exposure / self.sample.observed(self.expected_exposure))[:, None]

    @cached_property
    def exposure(self) -> Array:
        """Each row's under each arm, n×K. The arm code is centred wrongly if a shift is ignored."""
        if self.expected_exposure is None:
            return np.ones((self.sample.n, 1))
        return self.expected_exposure * self.relative_exposure

    def _level(self, rates: Array, effects: Array, precision: Array | float = 1.0) -> Array:
        shares = self.propensity * self.exposure * precision
        shares = shares / shares.sum(axis=1, keepdims=True)
        return self.link.level((shares * rates).sum(axis=1), effects, shares)

    def _rates(self, expected: Array) -> Array:
        return expected / self.observed(self.exposure)[:, None]

    def main_effect(self, expected: Array, effects: Callable[[], Array], point: Point) -> Array:
        """That which keeps the learners' mean over the arms, each by its part in the score.

        They know this mean best. The plain mean of their linear predictors is too high wherever
        they shrink an effect that the rule does not, which would overstate the information.
        """
        precision = 1.0 if point.variance is None else self.family_variance(point) / point.variance
        return self._level(self._rates(expected), _held(effects()), precision)

    def effects(self, expected: Array, pilot: Callable[[], Array]) -> Array:
        return pilot()

    def expected(self, main_effect: Array, effects: Array) -> Array:
        rates = self.link.mean(main_effect[:, None] + _held(effects))
        return self.observed(self.exposure)[:, None] * rates

    def means(self, point: Point) -> Array:
        """As `expected`, but at the exposure that goes with each arm."""
        effects, level = _held(point.effects()), point.main_effect
        if level is None:
            rate = self.sample.outcome.sum() / self.observed(self.exposure).sum()
            level = self._level(np.array(rate), effects)
        return self.exposure * self.link.mean(level[:, None] + effects)

    def in_outcome_units(self, effects: Array, expected: Array) -> Array:
        return self.expected(self._level(self._rates(expected), _held(effects)), effects)

    def _assumed_variance(self, means: Array) -> Array:
        slopes = self.link.slope(means)
        if not self.binary:
            return slopes
        return np.minimum(slopes, means * np.maximum(1 - means, _LEAST_COMPLEMENT))

    def assumed_variance(self, point: Point) -> Array:
        """μ(1 - μ) for a 0/1 outcome, else μ."""
        return self._assumed_variance(self.means(point))

    def working(self, point: Point) -> Working:
        effects = point.effects()
        means = self.means(Point(point.main_effect, None, lambda: effects))
        slopes, observed = self.link.slope(means), self.observed
        variance = self._assumed_variance(means) if point.variance is None else point.variance
        factors = np.ones(len(means)) if point.weight_factors is None else point.weight_factors
        correction = 0.0 if point.firth_correction is None else point.firth_correction
        outcome, unit = self.sample.outcome, observed(slopes) * factors
        response = observed(effects) + (outcome + correction - observed(means)) / unit
        variance = variance / slopes / slopes / factors[:, None]
        derivatives = self.link.score_derivative(outcome, observed(means)) / factors
        return Working(response, variance, unit, None if (derivatives == 1).all() else derivatives)

    def family_variance(self, point: Point) -> Array:
        return self.link.slope(self.means(point))

    def variance_shape(self, point: Point, squares: Array) -> Array:
        """For counts and costs a + bμ + cμ², which holds the usual families."""
        means = self.means(point) / self.relative_exposure
        if self.binary:
            shape = self._assumed_variance(means)
        else:
            powers = (means / self.observed(means).mean())[:, :, None] ** np.arange(3)
            own, target = self.sample.observed(powers), squares / (squares.mean() or 1.0)
            parts = np.array([0.1, 0.5, 0.4])
            for _ in range(8):  # Gamma scoring, by half steps so that the fit stays positive
                fitted = own @ parts
                parts = (parts + nnls(own / fitted[:, None], target / fitted, maxiter=100)[0]) / 2
            shape = powers @ parts
        return shape / self.observed(shape).mean()

    def with_dispersion(self, point: Point) -> tuple[Array, CandidateScores]:
        """The family's variance where none is learned; a Poisson's is scaled to the residuals."""
        means = self.means(point)
        variance = self._assumed_variance(means)
        squares = (self.sample.outcome - self.observed(means)) ** 2
        dispersion = float(squares.sum() / self.observed(variance).sum())
        name = "binomial" if self.binary else "quasi-Poisson"
        scores = CandidateScores("dispersion", (name,), ("",), (dispersion,), (1.0,), name)
        return variance * (1.0 if self.binary else max(dispersion, 1e-100)), scores

    def firth_correction(self, point: Point, leverage: Array) -> Array:
        """Firth's addition to each outcome: for Poisson counts, half of the row's leverage."""
        assert point.variance is not None
        means = self.observed(self.means(point))
        dispersion = self.observed(point.variance) / self.link.slope(means)
        return leverage * dispersion * self.link.bend(means) / 2

    def corrected_information(self, point: Point, firth_correction: Array) -> Array:
        """Factors that take a 0/1 outcome's information at the risks with Firth's addition."""
        means = self.observed(self.means(point))
        return self.link.slope(means + firth_correction) / self.link.slope(means)

    def derivatives(self, point: Point) -> Array:
        """Of each row's score, as a multiple of what the main effect leads one to expect."""
        return self.link.score_derivative(self.sample.outcome, self.observed(self.means(point)))
