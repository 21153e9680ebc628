"""All that a meta-analysis takes from one trial's fit, and whether two trials can be pooled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sdlearn.analysis.fitted import Average
from sdlearn.analysis.intervals import Intervals
from sdlearn.analysis.review import IntervalNotes
from sdlearn.data.formulas.labelled import FactorLabels, factor_labels, parts_of
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.effects import compare_arms
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array, listing
from sdlearn.outcomes.numeric import Outcome

ACCEPTED = "the results of fit(), their adaptive or initial, or post_selection('debiased')"
_WRITE_OUT = (
    "Fit the trials with fit_by, or write the constants and the reference level out, as in "
    "I(age - 60) or C(stage, levels=['I', 'II', 'III'])."
)


@dataclass(frozen=True, eq=False)
class TrialSummary:
    """It holds no patient's row, and no code.

    `values` is arms but the reference × columns, and `covariance` follows it row by row. At the
    constant column it has the effect at the trial's own means. `left_out` and `aliased` are as in
    `Layout`.
    """

    label: Any
    n: int
    method: str
    outcome: Outcome
    terms: Terms
    values: Array
    covariance: Array
    average: Average
    factors: dict[str, FactorLabels]
    left_out: dict[str, float]
    aliased: tuple[str, ...]
    cautions: tuple[str, ...]

    @classmethod
    def of(
        cls,
        terms: Terms,
        estimate: Estimate,
        selection: str | None,
        review: IntervalNotes,
        **fields: Any,
    ) -> Any:
        # Doubts about U₀⁻¹ bear on the trial's weight.
        notes = review.notes if estimate.cov_type == "asymptotic" else review.rule_notes
        fields["cautions"] = tuple(map(str, [*fields["cautions"], *notes]))
        if selection not in (None, "debiased"):
            raise InputError(f"It has {selection} intervals, and meta_analysis takes {ACCEPTED}.")
        if (constant := terms.scaling.constant) is None:
            raise InputError("Its rule has no intercept, which meta_analysis needs.")
        columns = np.diag(1 / terms.scaling.scale)
        columns[constant, constant] = 1.0
        others = range(1, terms.n_arms)
        rows = np.vstack([np.kron(columns, contrast_vector(terms.n_arms, k, 0)) for k in others])
        values, covariance = rows @ estimate.coefficients, rows @ estimate.covariance @ rows.T
        sd = np.sqrt(abs(covariance.diagonal()))
        is_finite = np.isfinite([*values, *covariance.ravel(), *terms.scaling.centre]).all()
        if (
            not (is_finite and sd.all())
            or np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < -1e-7
        ):
            raise InputError("Its coefficients have no valid covariance.")
        values = values.reshape(terms.width, len(terms.names))
        return cls(terms=terms, values=values, covariance=covariance, **fields)

    @classmethod
    def of_fit(cls, label: Any, intervals: Intervals) -> TrialSummary:
        analysis, layout = intervals.analysis, intervals.analysis.layout
        rule, outcome = layout.rule, layout.outcome
        factors = factor_labels(rule.learned(), rule.outside) if rule else {}
        if outcome is not None and outcome.outside:  # such as the cut in I(y > cut)
            with suppress(InputError):  # one of durations cannot be evaluated
                factors |= factor_labels(outcome.learned(), outcome.outside)
        return cls.of(
            analysis.terms,
            intervals.estimate,
            intervals.selection_method,
            intervals.review,
            label=label,
            n=intervals.n_rows,
            method=analysis.overview.method,
            outcome=analysis.outcome,
            average=analysis.average,
            factors=factors,
            left_out=layout.left_out,
            aliased=layout.aliased,
            cautions=analysis.caption.cautions,
        )

    def check_readable(self) -> None:
        """Whatever a damaged file could break later fails now."""
        effects = compare_arms(self.average.means, self.terms.arms, self.outcome.natural_scale)
        self.average.caption.label(effects, None)
        hash((*self.description.values(), self.outcome.effect_label(""), *self.means.values()))

    @property
    def means(self) -> dict[str, float]:
        return dict(zip(self.terms.names, self.terms.scaling.centre, strict=True)) | self.left_out

    @property
    def description(self) -> dict[str, Any]:
        """What must be the same in every trial."""
        caption, kind = self.average.caption, asdict(self.outcome)
        return {
            "outcome": caption.outcome,
            "scale": self.outcome.measure.name,
            "estimand": kind.get("estimand"),
            "horizon": (kind.get("horizon"), kind.get("unit")),
            "kind of outcome": caption.quantity,
            "use of competing": kind.get("has_competing"),
            "use of exposure": kind.get("has_exposure"),
            "arms, or their order": self.terms.arms,
            "maximize": caption.maximize,
            "intercept": self.terms.names[self.terms.scaling.constant or 0],
        }


def _variables(term: str, factors: Mapping[str, FactorLabels]) -> set[str]:
    codes = parts_of(term, list(factors))
    return {name for code in codes if code in factors for name in factors[code].variables}


def counted_columns(trial: TrialSummary, widest: TrialSummary) -> list[str]:
    """Those that mean the same in this trial as in the `widest`, which has every term.

    If the trial was fitted without ``age:sex``, its slope of age is another one.
    """
    known = zip(widest.terms.names, widest.terms.terms, strict=True)
    lacking = {term for name, term in known if name not in trial.left_out} - {*trial.terms.terms}
    touched = {name for term in lacking for name in _variables(term, widest.factors)}
    return [
        name
        for name, term in zip(trial.terms.names, trial.terms.terms, strict=True)
        if name not in trial.aliased and not touched & _variables(term, trial.factors)
    ]


def widest_of(trials: Sequence[TrialSummary]) -> TrialSummary:
    return max(trials, key=lambda one: (len({*one.terms.terms}), len(one.terms.names)))


def check_alike(trials: Sequence[TrialSummary]) -> None:
    widest = widest_of(trials)
    coded: dict[str, tuple[Any, FactorLabels]] = {}
    seen: dict[bytes, TrialSummary] = {}
    for trial in trials:
        pair = f"Trials {widest.label!r} and {trial.label!r} differ in their"
        for name, value in widest.description.items():
            if (own := trial.description[name]) != value:
                raise InputError(
                    f"{pair} {name}: {value!r:.200} and {own!r:.200}. Analyse them alike."
                )
        for code, factor in trial.factors.items():
            first, theirs = coded.setdefault(code, (trial.label, factor))
            if factor is not theirs and not factor.agrees_with(theirs):
                raise InputError(
                    f"Trials {first!r} and {trial.label!r} differ in their coding of "
                    f"{code!r:.200}, so its coefficients are not alike. {_WRITE_OUT}"
                )
        if not widest.factors and trial.means.keys() != widest.means.keys():
            raise InputError(f"{pair} columns. Fits from arrays need the same ones, or fit_by.")
        known = zip(trial.terms.names, trial.terms.terms, strict=True)
        if others := [
            t for n, t in known if t not in widest.terms.terms and n not in widest.left_out
        ]:
            raise InputError(
                f"{pair} terms: only the second has {listing(dict.fromkeys(others))}. A trial may "
                "lack a term, but one trial must have them all."
            )
        if (twin := seen.setdefault(trial.values.tobytes(), trial)) is not trial:
            raise InputError(f"Trials {twin.label!r} and {trial.label!r} are the same fit.")
