"""Tests of non-inferiority, and adjustment for comparing several arms with one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

from sdlearn.evaluation.effects import Effects, Estimates
from sdlearn.exceptions import InputError
from sdlearn.options import ArmAdjustment, Array, check_fraction, check_option, is_number
from sdlearn.outcomes.measures import check_reachable

_POINTS = 20_000
_NORMAL_DF = 1e6
_LARGER_COUNTS = ["ci_upper", "pvalue", "pvalue_adj", "pvalue_noninferiority"]


def _boundary(margin: Any, ratio: bool, maximize: bool, largest: float) -> float:
    """The worst effect that is still acceptable. No difference can pass the `largest`."""
    better = "larger" if maximize else "smaller"
    if not is_number(margin) or not np.isfinite(margin):
        raise InputError(f"margin must be a number on the scale of the effect, not {margin!r}.")
    if ratio:
        if margin <= 0 or (margin > 1 if maximize else margin < 1):
            side = "between 0 and 1, such as 0.8" if maximize else "above 1, such as 1.25"
            raise InputError(
                f"margin={margin:g} is no loss: a {better} ratio is better, so the margin lies "
                f"{side}. If the direction is wrong, change maximize."
            )
        return float(margin)
    check_reachable("margin", margin, largest)
    if margin < 0 and not maximize:
        raise InputError(
            f"margin={margin:g} is no loss, as a smaller outcome is better. Give the largest "
            "acceptable loss as a positive number."
        )
    return 0.0 + (-abs(float(margin)) if maximize else float(margin))


class _LargestStatistic:
    """Dunnett's distribution: that of the largest |t| among correlated estimates."""

    def __init__(self, estimates: Estimates) -> None:
        usable = ~np.isnan(estimates.df)
        errors = estimates.std_err[usable]
        self.correlation = estimates.covariance[np.ix_(usable, usable)] / np.outer(errors, errors)
        self.count = len(errors)

    def pvalue(self, each: float, df: float) -> float:
        """From the two-sided p-value of one estimate, which has `df` degrees of freedom."""
        if np.isnan(each) or self.count < 2:
            return each
        df = min(df, _NORMAL_DF)
        edge = np.full(self.count, stats.t.isf(each / 2, df))
        joint = stats.multivariate_t(shape=self.correlation, df=df, allow_singular=True)
        inside = joint.cdf(edge, lower_limit=-edge, maxpts=_POINTS, random_state=0)
        return float(np.clip(1 - inside, each, min(self.count * each, 1)))

    def level(self, alpha: float, df: float) -> float:
        """The level of one estimate's interval at which all hold together."""
        if np.isnan(df) or self.count < 2:
            return alpha
        return float(
            optimize.brentq(
                lambda each: self.pvalue(each, df) - alpha,
                0.99 * alpha / self.count,
                alpha,
                rtol=1e-6,
            )
        )


@dataclass(frozen=True)
class Hypotheses:
    """What is tested beyond no effect. `boundary` is the margin as an effect, never a log."""

    boundary: float | None = None
    adjust: str | None = None
    maximize: bool = True
    by_score: bool = False

    @classmethod
    def read(
        cls, margin: Any, adjust: Any, scale: str, maximize: bool, largest: float
    ) -> Hypotheses:
        if adjust is not None:
            check_option("adjust", adjust, ArmAdjustment)
        return cls(
            None if margin is None else _boundary(margin, scale != "difference", maximize, largest),
            adjust,
            maximize,
            by_score=margin is not None,
        )

    def _adjusted(self, pvalues: Array, estimates: Estimates) -> Array:
        """Two-sided ones."""
        if self.adjust == "dunnett":
            return np.array(list(map(_LargestStatistic(estimates).pvalue, pvalues, estimates.df)))
        adjusted, known = pvalues.copy(), ~np.isnan(pvalues)
        if self.adjust == "holm" and known.any():
            adjusted[known] = multipletests(pvalues[known], method="holm")[1]
        return adjusted

    def versions(self, effects: Effects) -> list[Estimates]:
        """Against a margin, adjusted risks must also pass the score test for two proportions."""
        estimates = effects.estimates
        are_risks = effects.counts.events is not None and effects.is_risk
        if not self.by_score or not are_risks or estimates.proportions is not None:
            return [estimates]
        return [estimates, replace(estimates, proportions=effects.as_proportions())]

    def table(self, effects: Effects, alpha: float) -> pd.DataFrame:
        """As `Estimates.table`, with the columns of these tests."""
        check_fraction("alpha", alpha)
        ratio = effects.scale != "difference"
        table, *others = (self._table(one, ratio, alpha) for one in self.versions(effects))
        for other in others:
            table["ci_lower"] = np.minimum(table.ci_lower, other.ci_lower)
            for name in table.columns.intersection(_LARGER_COUNTS):
                table[name] = np.maximum(table[name], other[name])
            table["noninferior"] &= other.noninferior
        return table

    def _table(self, estimates: Estimates, ratio: bool, alpha: float) -> pd.DataFrame:
        table = estimates.table(alpha)
        if self.adjust == "dunnett":
            largest = _LargestStatistic(estimates)
            levels = {
                df: largest.level(alpha, df) for df in set(estimates.df[~np.isnan(estimates.df)])
            }
            for k, df in enumerate(estimates.df):
                table.iloc[k] = estimates.table(levels.get(df, alpha)).iloc[k]
        if self.adjust is not None:
            table["pvalue_adj"] = self._adjusted(table.pvalue.to_numpy(), estimates)
        if self.boundary is not None:
            null, risks = np.log(self.boundary) if ratio else self.boundary, estimates.proportions
            statistic, df = (estimates.values - null) / estimates.std_err, estimates.df
            if risks is not None:
                statistic, df = risks.statistic(null), risks.df
            one_sided = stats.t.sf(statistic if self.maximize else -statistic, df)
            # An interval has two ends, so a test that matches it is at half of its level.
            halved = self._adjusted(np.minimum(2 * one_sided, 1), estimates) / 2
            table["margin"] = self.boundary
            table["pvalue_noninferiority"] = np.maximum(halved, one_sided)
            table["noninferior"] = table.pvalue_noninferiority < alpha / 2
        return table


NO_MORE_TESTS = Hypotheses()
