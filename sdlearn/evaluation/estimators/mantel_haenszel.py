"""The common risk difference, risk ratio or odds ratio over strata, however small they are.

The variances hold for a few large strata and for many small ones: Sato's for the difference,
Greenland and Robins's for the ratio, and Robins, Breslow and Greenland's for the odds ratio.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.effects import NO_EVENTS, NO_FIT, NO_VARIATION, ONLY_EVENTS, Effects
from sdlearn.evaluation.estimators.base import ignored_propensities
from sdlearn.evaluation.estimators.direct import Contrasts, DirectEstimator
from sdlearn.evaluation.means import ArmMeans
from sdlearn.exceptions import InputError
from sdlearn.options import Array


def _tables(events: Array, sizes: Array) -> StratifiedTable:
    return StratifiedTable(np.array([events, sizes - events]).transpose(1, 0, 2))


def _common(events: Array, sizes: Array, scale: str) -> tuple[float, float, Array] | str:
    """From 2 × strata: the effect, its variance and its slope in each cell; or why not."""
    (a, c), (n1, n0), total = events, sizes, sizes.sum(axis=0)
    if scale == "difference":
        weight = np.sum(n1 * n0 / total)
        effect = np.sum((a * n0 - c * n1) / total) / weight
        p = np.sum((n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2) / total**2)
        q = np.sum((a * (n0 - c) + c * (n1 - a)) / (2 * total))
        variance, slopes = (effect * p + q) / weight**2, np.array([n0, -n1]) / total / weight
    else:
        if not (a.any() and c.any()):
            return NO_EVENTS
        against = np.array([n0, n1] if scale == "ratio" else [n0 - c, n1 - a]) / total
        sums = np.sum(events * against, axis=1)
        if not sums.all():
            return NO_FIT if (events < sizes).any(axis=1).all() else ONLY_EVENTS
        effect, slopes = np.log(sums[0] / sums[1]), against / sums[:, None] * [[1], [-1]]
        variance = np.sum((n1 * n0 * (a + c) - a * c * total) / total**2) / sums.prod()
        if scale == "odds_ratio":
            variance = _tables(events, sizes).logodds_pooled_se ** 2
            slopes += (events / total / sums[:, None] * [[-1], [1]])[::-1]
    return (float(effect), float(variance), slopes) if variance > 1e-14 else NO_VARIATION


class MantelHaenszel(DirectEstimator):
    """Each arm is compared with `versus` in the strata that have both."""

    name, label, is_adjusted = "mantel_haenszel", "Mantel-Haenszel", False

    def check(self) -> None:
        super().check()
        sample, instead = self.trial.sample, "Use method='aipw'."
        self.trial.kind.refuse(
            f"method={self.name!r}",
            status="Use average_effect('hazard_ratio', method='unadjusted').",
        )
        given = {
            "groups": sample.design.groups,
            "sample_weight": sample.design.sample_weight,
            "dropout": sample.missing.has_outcome,
            "exposure": sample.exposure,
        }
        for argument in (name for name, value in given.items() if value is not None):
            self.refuse(argument, instead)
        if self.trial.kind.events(sample) is None or sample.design.strata is None:
            raise InputError(
                f"method={self.name!r} needs an outcome that is 0 or 1, and a model with strata."
            )

    @property
    def description(self) -> str:
        design = self.trial.design
        count = len(np.unique(design.given_strata))
        return f"Mantel-Haenszel, over {count} strata of {design.strata_name}"

    @property
    def adjusted_for(self) -> str:
        return "the strata alone"

    @property
    def cautions(self) -> list[str]:
        sizes = self._cells(np.arange(self.trial.sample.n))[1]
        lacking = sizes[:, ~sizes.all(axis=0) & sizes.any(axis=0)]
        note = (
            f"{lacking.shape[1]} strata, with {lacking.sum():.0f} patients, lack an arm. They add "
            "nothing to its comparisons, or to the estimated risks."
        )
        return [note] * bool(lacking.size) + ignored_propensities(
            self.trial.sample, "Mantel-Haenszel"
        )

    @property
    def shown_beside(self) -> Effects:
        return super().effects(self.scales[0])

    def _cells(self, rows: Array) -> Array:
        """The events and the patients, each arms × strata."""
        sample, strata = self.trial.sample, self.trial.design.given_strata
        cells = np.zeros((2, sample.n_arms, strata.max() + 1))
        np.add.at(cells[0], (sample.arm[rows], strata[rows]), sample.outcome[rows])
        np.add.at(cells[1], (sample.arm[rows], strata[rows]), 1)
        return cells

    @cached_property
    def means(self) -> ArmMeans:
        """The strata's risks under Mantel and Haenszel's weights, with a binomial variance."""
        means, variances = np.full((2, len(self._rows), self.trial.sample.n_arms), np.nan)
        for k, (events, sizes) in enumerate(map(self._cells, self._rows)):
            if (full := sizes.all(axis=0)).any():
                events, sizes = events[:, full], sizes[:, full]
                weights = 1 / np.sum(1 / sizes, axis=0)
                weights /= weights.sum()
                means[k] = events / sizes @ weights
                # No events does not mean certainty.
                inside = np.clip(means[k], least := 1 / (sizes.sum(axis=1) + 2), 1 - least)
                variances[k] = inside * (1 - inside) * (1 / sizes @ weights**2)
        counts = Counts.of(self.trial.sample, self.trial.kind, self._rows)
        covariance = np.diag(np.nan_to_num(variances).ravel())
        return replace(ArmMeans.of_model(means, covariance, counts), is_risk=True)

    def contrasts(self, rows: Array, scale: str) -> Contrasts:
        (events, sizes), sample = self._cells(rows), self.trial.sample
        arm, stratum = sample.arm[rows], sample.design.given_strata[rows]
        # Only their correlations are used, and a cell of one has no residual of its own.
        residuals = sample.outcome[rows] - (events.sum(axis=0)[stratum] + 0.5) / (
            sizes.sum(axis=0)[stratum] + 1
        )
        large = sizes[arm, stratum] > 1
        residuals[large] = (
            sample.outcome[rows] - (events[arm, stratum] + 1e-6) / sizes[arm, stratum]
        )[large]
        values, reasons = np.zeros(len(self._others)), [NO_FIT] * len(self._others)
        influence = np.zeros((len(rows), len(values)))
        for k, other in enumerate(self._others):
            cells = np.ix_([other, self.versus], sizes[[other, self.versus]].all(axis=0))
            common = _common(events[cells], sizes[cells], scale) if sizes[cells].size else NO_FIT
            if isinstance(common, str):
                reasons[k] = common
                continue
            slopes = np.zeros(sizes.shape)
            values[k], variance, slopes[cells] = common
            own = slopes[arm, stratum] * residuals
            influence[:, k], reasons[k] = own * np.sqrt(variance / (own @ own)), ""
        return Contrasts(values, influence, reasons)

    def effects(self, scale: str) -> Effects:
        if self.sets is not None:
            return super().effects(scale)
        (events, sizes), pvalues = self._cells(self._rows[0]), []
        for other in self._others:
            cells = np.ix_([other, self.versus], sizes[[other, self.versus]].all(axis=0))
            with np.errstate(invalid="ignore"):  # where no stratum has both kinds of outcome
                statistic = _tables(events[cells], sizes[cells]).test_null_odds().statistic
            pvalues.append(stats.chi2.sf(statistic, 1))
        return replace(
            super().effects(scale), tests={"cmh": ("Cochran-Mantel-Haenszel", np.array(pvalues))}
        )
