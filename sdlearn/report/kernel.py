"""What a summary says about a kernel rule, as plain data with no patient's row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel.options import KernelOptions
from sdlearn.estimation.kernel.posterior import KernelFit
from sdlearn.estimation.terms import best_arms
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.linearity import linearity
from sdlearn.options import Array
from sdlearn.report.style import Fact, Style
from sdlearn.report.tables import Table
from sdlearn.report.wording import p_clause

_NAMES = {"rbf": "Gaussian", "matern": "Matern 3/2", "linear": "linear"}
_FORMS = ("linear", "additive", "joint", "thresholds")
_PERCENTILES = (5, 25, 50, 75, 95)
_SHUFFLED_ROWS = 1_000
_LONGEST = 20.0  # standard deviations, beyond which the joint kernel ignores a term
_FEW_EVENTS = 100

IMPORTANCE = (
    "Importance is the standard deviation of the predicted effect as one term varies with the "
    "others held. Shares overlap where terms interact. Neither is a test."
)
_LENGTHS = (
    "Joint lengths are the joint kernel's, in standard deviations. A term with inf acts only "
    "through its own slope and curve."
)
_BANDS = (
    "Bands from get_prediction() cover on average over patients, not at every point: less at "
    "steps, peaks and the edges of the data."
)
_COMPARE = (
    "Whether it leads to better outcomes than the linear rule is for sdlearn.compare() to say."
)


def _importance(found: KernelFit) -> tuple[Array, Array]:
    """Each term's total effect, as in Sobol's indices, over all pairs of arms; and its share."""
    sample, rng = found.fit.sample, np.random.default_rng(0)
    exog = sample.exog[np.resize(sample.shuffled_rows(), _SHUFFLED_ROWS)]
    decision, other = found.terms.decision(found.coefficients, exog), rng.permutation(exog)
    variances = []
    for name in found.basis.inputs.names:
        changed = np.where(np.array(sample.terms) == name, other, exog)
        gaps = found.terms.decision(found.coefficients, changed) - decision
        variances.append(np.sum(gaps**2) / len(exog) / 2)
    shares = np.array(variances) / max(decision.var(axis=0).sum(), 1e-300)
    return np.sqrt(2 * np.array(variances) / sample.n_arms), np.minimum(shares, 1)


def _facts(found: KernelFit, options: KernelOptions) -> list[Fact]:
    kernel, joint = _NAMES[options.kernel], found.basis.joint
    if joint is not None:
        kernel += f", {len(joint.landmarks)} landmarks"
    tuning = "marginal likelihood" if options.alpha is None else f"alpha={options.alpha:g} (given)"
    facts = [("Kernel", f"{kernel}; {tuning}; {found.degrees_of_freedom:.1f} effective df")]
    if len(found.priors) > 1:
        pairs = zip(_FORMS, found.priors, strict=False)
        facts.append(("Form", " + ".join(f"{one[0]:.2f} {name}" for name, one in pairs if one[0])))
    return facts


def _cautions(fit: Fit) -> list[str]:
    sample, notes = fit.sample, []
    events = sample.n - int(np.unique(sample.outcome, return_counts=True)[1].max())
    if events < min(_FEW_EVENTS, sample.n / 2):
        notes.append(
            f"Only {events} rows differ from the commonest outcome, which says little about the "
            "shape of the effect. The bands may be too narrow."
        )
    return notes


@dataclass(frozen=True, eq=False)
class KernelReview:
    """`linearity` is the linear rule's test, or why there is none.

    `percentiles` are of the effects against the reference, and `shares` are sent to each arm.
    `differs` is the share for whom the linear rule recommends another arm.
    """

    facts: list[Fact]
    notes: list[str]
    linearity: ChiSquared | str
    bends: bool
    differs: float
    importance: Array
    importance_shares: Array
    length_scales: Array
    percentiles: Array
    shares: Array

    @classmethod
    def of(cls, linear: Fit, found: KernelFit, options: KernelOptions) -> KernelReview:
        sample, maximize = linear.sample, linear.settings.maximize
        effects = found.terms.arm_effects(found.coefficients, sample.exog)
        chosen = best_arms(effects, maximize)
        linearly = best_arms(linear.terms.arm_effects(linear.coefficients, sample.exog), maximize)
        test: ChiSquared | str
        try:
            test = linearity(linear, None)
        except InputError as error:
            test = str(error)
        inverse = found.basis.inverse_lengths * (found.priors[:3][-1][0] > 0)
        if options.alpha is None:
            inverse[inverse < 1 / _LONGEST] = 0
        with np.errstate(divide="ignore"):
            lengths = 1 / inverse
        return cls(
            _facts(found, options),
            _cautions(linear),
            test,
            found.basis.joint is not None and (len(found.priors) == 1 or found.priors[0][0] < 0.5),
            float(np.mean(chosen != linearly)),
            *_importance(found),
            lengths,
            np.percentile(effects[:, 1:] - effects[:, :1], _PERCENTILES, axis=0).T,
            np.bincount(chosen, minlength=sample.n_arms) / sample.n,
        )

    def against_linear(self, alpha: float) -> Fact:
        """The test decides, as the tuning has seen the outcomes and holds no level."""
        verdict, test = "not tested", self.linearity
        if isinstance(test, ChiSquared):
            better = self.bends and test.pvalue < alpha
            verdict = "fits better" if better else "not shown to fit better"
            verdict += (
                f" (linearity: chi2({test.df}) = {test.statistic:.2f}, {p_clause(test.pvalue)})"
            )
        return "Against linear", f"{verdict}; another arm for {self.differs:.0%} of patients"

    def _shows_lengths(self, style: Style) -> bool:
        return not style.journal and bool(np.isfinite(self.length_scales).any())

    def reading_notes(self, style: Style) -> list[str]:
        return [_LENGTHS] * self._shows_lengths(style) + [_BANDS, _COMPARE] * (not style.journal)

    def recommended(self, arms: Sequence[str]) -> Fact:
        pairs = zip(arms, self.shares, strict=True)
        return "Recommended", ", ".join(f"{arm} for {share:.0%}" for arm, share in pairs)

    def tables(
        self, labels: Sequence[str], arms: Sequence[str], effect: str, style: Style
    ) -> list[Table]:
        spread = Table(
            f"{effect}: percentiles of the predictions",
            ["", *(f"{one}%" for one in _PERCENTILES)],
            [
                [f"{arm} vs {arms[0]}", *style.coefficients(row)]
                for arm, row in zip(arms[1:], self.percentiles, strict=True)
            ],
        )
        if not len(labels):
            return [spread]
        sizes, with_lengths = style.coefficients(self.importance), self._shows_lengths(style)
        rows = [
            [
                labels[k],
                sizes[k],
                f"{self.importance_shares[k]:.0%}",
                *[f"{self.length_scales[k]:.2f}"] * with_lengths,
            ]
            for k in np.argsort(-self.importance, kind="stable")
        ]
        header = ["", "importance", "share", *["joint length"] * with_lengths]
        return [spread, Table("How much each term matters", header, rows)]
