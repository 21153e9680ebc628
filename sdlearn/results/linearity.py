"""The test of linearity, as results offer it."""

from __future__ import annotations

from statsmodels.stats import contrast as tests

from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.linearity import linearity
from sdlearn.options import Array
from sdlearn.results.predictions import Predictions


class LinearityTest(Predictions):
    @property
    def _clusters(self) -> Array | None:
        return self._fit.sample.groups

    def test_linearity(self) -> tests.ContrastResults:
        """Test that every arm's effect is linear in the rule's terms.

        It is a score test against a curve in each term and the product of any two. It holds its
        level if the variance model is wrong, and allows for clusters. If it rejects, add terms
        or use `SDLearning.fit_kernel`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import numpy as np, sdlearn
        >>> rng = np.random.default_rng(0)
        >>> x, arm = rng.uniform(-1, 1, 400), rng.integers(0, 2, 400)
        >>> y = arm * 4 * x**2 + rng.normal(size=400)
        >>> results = sdlearn.DLearning(y, np.column_stack([np.ones(400), x]), arm).fit()
        >>> bool(results.test_linearity().pvalue < 0.001)
        True
        """
        return as_test(linearity(self._fit, self._clusters))


def as_test(found: ChiSquared) -> tests.ContrastResults:
    return tests.ContrastResults(
        statistic=found.statistic, distribution="chi2", df_denom=found.df, chi2=found.statistic
    )
