"""The variance that a coefficient would have in the new trial."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.estimation import regressions
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.simplex import row_kron, vertices
from sdlearn.evaluation.effects import FROM_SCALE, on_scale
from sdlearn.evaluation.planning.allocation import Pilot
from sdlearn.evaluation.planning.power import Precision
from sdlearn.evaluation.planning.precision import log_error
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import corrected_residuals
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_LEAST_RISK = 0.05  # of the overall one: a fitted line can pass 0 or 1
_MOST_IMPOSSIBLE = 0.2  # of the patients


def coefficient_precision(
    pilot: Pilot,
    fitted: LeastSquares,
    estimate: Estimate,
    functional: Array,
    arm: int,
    row_factors: Array,
    change: float,
) -> Precision:
    """The `row_factors` multiply the squared residuals, and `change` the variance."""
    design = pilot.sample.design
    errors = corrected_residuals(fitted, design)
    before, after = (
        (fitted.influences(one, design.units) @ functional) ** 2
        for one in (errors, errors * np.sqrt(row_factors))
    )
    variance = functional @ estimate.covariance @ functional * change * after.sum() / before.sum()
    df = np.min(estimate.df_of(functional[None])) if estimate.use_t else np.inf
    return Precision(
        float(pilot.size * variance),
        log_error(after.sum() - after, pilot),
        pilot.relative_df(df, arm),
    )


@dataclass(frozen=True, eq=False)
class PlannedCoefficient:
    """That of one `column` for one arm, if its true value is the `effect` (a log, for ratios)."""

    pilot: Pilot
    fit: Fit
    scores: Scores
    column: int
    arm: int
    effect: float

    @cached_property
    def _functional(self) -> Array:
        return self.fit.terms.contrast_functionals(self.arm, 0)[1][self.column]

    def _variance(self, chances: Array, variances: Array, assumed: Array) -> float:
        """Of the centred regression with weights 1/`assumed`. All are by row and arm."""
        corners, weights = vertices(self.fit.sample.n_arms), chances / assumed
        centres = regressions.centring_shares(chances, assumed) @ corners
        designs = [row_kron(self.fit.sample.standard_exog, one - centres) for one in corners]
        information = sum((one.T * weights[:, k]) @ one for k, one in enumerate(designs))
        direction = np.linalg.solve(information, self._functional)
        squares = np.column_stack([one @ direction for one in designs]) ** 2
        return float(np.sum(squares * weights * variances / assumed))

    def _by_allocation(self) -> tuple[Array, float]:
        """Each arm's learned variance says what it changes; or else the residuals do."""
        pilot, fit, sample = self.pilot, self.fit, self.fit.sample
        scale = regressions.scale_of(sample, fit.settings.outcome, fit.nuisance)
        variances = scale.working(regressions.current_point(sample, fit.nuisance)).variance
        if pilot.allocation is None or (variances is None and not fit.regression.mixes_rows):
            return pilot.row_factors(), 1.0
        if variances is not None and fit.nuisance.pilot is None:
            raise InputError(
                "allocation does not combine with scheme='published', which is biased unless the "
                "arms are equal. Use the default scheme."
            )
        variances = np.ones((sample.n, 1)) if variances is None else variances
        new, old = (
            self._variance(one, variances, variances)
            for one in (pilot.chances, pilot.propensity.by_arm)
        )
        return np.ones(sample.n), new / old

    @property
    def _is_risk(self) -> bool:
        kind, sample = self.scores.kind, self.fit.sample
        return kind.is_risk(sample) and kind.events(sample) is not None

    def _fitted_means(self) -> Array:
        """n×K: the outcome model's level, with the rule's effects."""
        scores, fit = self.scores, self.fit
        expected, chances = scores.model.expected, scores.propensity.by_arm
        scale = scores.kind.scale(fit.sample, chances, scores.expected_exposure)
        means = scale.in_outcome_units(
            fit.terms.arm_effects(fit.coefficients, fit.sample.exog), expected
        )
        if scores.kind.measure.ratio:
            return means
        return means + np.sum(chances * (expected - means), axis=1, keepdims=True)

    def _moved(self, means: Array) -> Array:
        """A slope turns about the term's mean, so that the average effect stays."""
        fit, scale = self.fit, self.scores.kind.natural_scale
        values = fit.sample.exog[:, self.column]
        turns = fit.terms.scaling.constant not in (None, self.column)
        shift = (self.effect - self._functional @ fit.coefficients) * (
            values - turns * values.mean()
        )
        moved = means.copy()
        moved[:, self.arm] = FROM_SCALE[scale](
            on_scale(means[:, self.arm], scale)[0] + np.clip(shift, -30, 30)
        )
        return moved

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """As fitted, and as planned."""
        means = self._fitted_means()
        if not self._is_risk:
            return means, self._moved(means)
        overall = float(np.clip(self.fit.sample.outcome.mean(), 1e-3, 1 - 1e-3))
        limits = _LEAST_RISK * overall, 1 - _LEAST_RISK * (1 - overall)
        moved = self._moved(means := np.clip(means, *limits))
        if (outside := np.mean(abs(moved[:, self.arm] - 0.5) >= 0.5)) > _MOST_IMPOSSIBLE:
            raise InputError(
                f"effect would take the probability of {outside:.0%} of the patients past 0 or 1. "
                "Check its size and its sign; it is for one unit of the term."
            )
        return means, np.clip(moved, *limits)

    def _variances(self, means: Array) -> Array:
        """On the scale of the rule. An outcome that dropout may hide varies the more."""
        sample, seen = self.fit.sample, self.fit.sample.missing.has_outcome
        attend = 1.0 if seen is None else np.bincount(sample.arm, seen) / sample.arm_sizes
        if self._is_risk:
            slopes = on_scale(means, self.scores.kind.natural_scale)[1]
            return means * (1 - means) * slopes**2 / attend
        # Negative binomial; or for amounts, one coefficient of variation.
        own, is_count = sample.observed(self._means[0]), not (sample.outcome % 1).any()
        excess = np.sum((sample.outcome - own) ** 2 - is_count * own) / (own @ own)
        return (is_count / means + max(excess, 1e-6)) / attend

    def change_by_effect(self, *, ordinary: bool = False) -> float:
        """Where the variance follows the mean, the planned effect changes it.

        By how much depends on the weights: the fit's own, or those of `ordinary` regression.
        """
        if not (self._is_risk or self.scores.kind.measure.ratio):
            return 1.0
        pilot, fit, link = self.pilot, self.fit, self.scores.kind.link
        chances = pilot.propensity.by_arm if pilot.allocation is None else pilot.chances

        def variance(means: Array) -> float:
            variances = self._variances(means)
            if not ordinary and (fit.has_variance_model or (link is not None and self._is_risk)):
                return self._variance(chances, variances, variances)
            if link is not None:
                return self._variance(chances, variances, 1 / link.slope(means))
            return self._variance(chances, variances, np.ones_like(means) if ordinary else chances)

        before, after = map(variance, self._means)
        return after / before

    def precision(self, estimate: Estimate) -> Precision:
        factors, change = self._by_allocation()
        given = self.pilot, self.fit.least_squares, estimate, self._functional, self.arm
        return coefficient_precision(*given, factors, change * self.change_by_effect())
