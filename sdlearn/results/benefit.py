"""Each patient's verdict of benefit or harm, as users hold it."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import label_array
from sdlearn.evaluation.benefit import VERDICTS, Benefit
from sdlearn.evaluation.statement import Case
from sdlearn.exceptions import InputError, StorageError
from sdlearn.facts import Fact, p_clause
from sdlearn.report import canvas
from sdlearn.report.labels import relabelled
from sdlearn.report.numbers import levels_text
from sdlearn.report.rule import patient_table
from sdlearn.report.style import Style
from sdlearn.results.tables import Parts, TableResults

_COLUMNS = ["effect", "ci_lower", "ci_upper"]
_PROMISE = (
    "With {} confidence every verdict is right, if the effect is linear in the rule's terms. A "
    "verdict is on the mean effect of patients with these covariates. Unclear does not mean no "
    "effect."
)


def _region(case: Case, labels: dict[str, str]) -> str:
    name = labels.get(case.covariate or "", case.covariate)
    cuts, stretches = [f"{one + 0.0:.15g}" for one in case.cuts], [" for all"]
    if cuts:
        between = (f" if {a} < {name} ≤ {b}" for a, b in pairwise(cuts))
        stretches = [f" if {name} ≤ {cuts[0]}", *between, f" if {name} > {cuts[-1]}"]
    text = "; ".join(VERDICTS[k] + where for k, where in zip(case.arms, stretches, strict=True))
    levels = levels_text((labels.get(name, name), level) for name, level in case.levels)
    return f"For {levels}: {text}." if levels else f"{text[0].upper()}{text[1:]}."


class BenefitResults(TableResults):
    """Each patient's verdict; see `SDLearningResults.who_benefits`."""

    _kind, _title = "benefit", "Who Benefits"
    _contents: Benefit

    def __repr__(self) -> str:
        return f"<BenefitResults: see summary() and summary_frame()>\n{self.shares}"

    @property
    def pvalue(self) -> float:
        """The test of qualitative interaction: small if both benefit and harm occur."""
        return self._contents.pvalue

    @property
    def shares(self) -> pd.Series:
        """The share of the patients with each verdict."""
        return pd.Series(
            self._contents.counts / max(self._contents.counts.sum(), 1), VERDICTS, name="share"
        )

    def summary_frame(self) -> pd.DataFrame:
        """A row for each patient, missing where a covariate is.

        Returns
        -------
        DataFrame
            ``effect``, the simultaneous ``ci_lower`` and ``ci_upper``, and ``verdict``. Under a
            link the first three are ratios.
        """
        if self._contents.patients is None:
            raise StorageError(
                "These results were saved with remove_data=True, and hold no patient's verdict."
            )
        index, values = self._contents.patients
        verdicts = label_array([*VERDICTS, np.nan])[np.nan_to_num(values[:, 3], nan=-1).astype(int)]
        return pd.DataFrame(values[:, :3], index, _COLUMNS, copy=True).assign(verdict=verdicts)

    @property
    def _promise(self) -> str:
        return _PROMISE.format(Style(self._contents.alpha).level)

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        benefit = self._contents
        if style.alpha not in (Style.alpha, benefit.alpha):
            raise InputError("The verdicts are at one level. Pass alpha to who_benefits().")
        names = list(dict.fromkeys(one.name for one in benefit.traits))
        labels = dict(zip(names, relabelled(names, names, xname), strict=True))
        facts: list[Fact] = [("Benefit", f"{benefit.comparison}: {benefit.threshold}")]
        if benefit.cases:
            facts.append(("Regions", " ".join(_region(case, labels) for case in benefit.cases)))
        test = f"{p_clause(benefit.pvalue)} (test of qualitative interaction)"
        patients = VERDICTS, benefit.counts, benefit.traits
        table = patient_table("Patients by verdict", *patients, labels, style)
        return [*facts, ("Both occur", test)], [table], [self._promise]

    def plot(self, ax: Any = None, *, notes: bool = True) -> Any:
        """Draw the patients' effects in order, each with its interval and verdict.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        table = self.summary_frame().dropna().sort_values("effect")
        table = table.assign(share=(np.arange(len(table)) + 0.5) / len(table)).iloc[
            :: len(table) // 1_000 + 1
        ]
        axes, legend = canvas.axes(ax), {}
        for verdict, colour in zip(
            VERDICTS, (canvas.colour(0), "#BBBBBB", canvas.colour(1)), strict=True
        ):
            own = table[table.verdict == verdict]
            legend[f"{verdict} ({self.shares[verdict]:.0%})"] = axes.vlines(
                own.share, own.ci_lower, own.ci_upper, colour, linewidth=0.8
            )
        axes.plot(table.share, table.effect, color="black", linewidth=1.2)
        y = f"{self._caption.quantity.capitalize()} for {self._caption.outcome}"
        title = f"{self._contents.comparison}. Benefit: {self._contents.threshold}"
        return self._noted(
            canvas.finish(axes, "Share of patients, by estimated effect", y, title, legend),
            ax,
            notes,
            self._promise,
        )
