"""A screen for the covariates that change the effect, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.facts import p_clause, p_value
from sdlearn.inference.screening import Screening
from sdlearn.report import forest
from sdlearn.report.caption import Caption
from sdlearn.report.effects import EffectsTable
from sdlearn.report.labels import relabelled
from sdlearn.report.numbers import fixed
from sdlearn.report.style import Style
from sdlearn.report.tables import Table
from sdlearn.results.tables import Parts, TableResults

_READING = (
    "Each variable is tested alone, so one that merely goes with a true modifier can rank high. "
    "The adjusted p-values allow for the whole search. BF is the Bayes factor for a modifier, "
    "over slopes, steps and U-shapes, and the shape is the one that fits best."
)
_CHOSEN = "These variables were chosen for their differences, which are therefore exaggerated."


class ScreeningResults(TableResults):
    """The covariates, ranked as modifiers; see `SDLearningResults.screen_modifiers`.

    Attributes
    ----------
    pvalue : float
        The test that no covariate modifies the effect.
    """

    _kind, _title = "screening", "Screen for Effect Modifiers"

    def __init__(self, contents: tuple[Screening, Subgroups], caption: Caption) -> None:
        super().__init__(contents, caption)
        self._ranking, self._leading = contents
        self.pvalue = self._ranking.overall

    def summary_frame(self) -> pd.DataFrame:
        """The variables, strongest first.

        Returns
        -------
        DataFrame
            By variable: ``statistic``, which is twice the ``log_bayes_factor`` for a modifier;
            ``pvalue``, ``pvalue_adj`` and the best-fitting ``shape``.
        """
        ranking = self._ranking
        columns = {
            "statistic": ranking.statistic,
            "pvalue": ranking.pvalue,
            "pvalue_adj": ranking.adjusted,
            "shape": ranking.shapes,
            "log_bayes_factor": ranking.statistic / 2,
        }
        return pd.DataFrame(columns, pd.Index(ranking.variables, name="variable"))

    def _labels(self, xname: Any) -> dict[str, str]:
        names = self._ranking.variables
        return dict(zip(names, relabelled(names, names, xname), strict=True))

    @property
    def _overall(self) -> str:
        count = len(self._ranking.variables)
        return f"{p_clause(self.pvalue)} (against no modifier among {count} variables)"

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        labels, digits, rows = self._labels(xname), 1 if style.digits is None else style.digits, []
        for name, statistic, *pvalues, shape, _ in self.summary_frame().itertuples():
            rows.append([labels[name], fixed(statistic, digits), shape, *map(p_value, pvalues)])
        title = (
            f"Modifiers of the {self._caption.scale(self._leading.effects).name}, strongest first"
        )
        table = Table(title, ["", "2 log BF", "Shape", "p", "Adjusted p"], rows)
        return [("Global test", self._overall)], [table], [_READING]

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw the effect along the three leading variables, by level or by fifths.

        Parameters
        ----------
        alpha, xname, yname
            As in `summary`.
        ax : matplotlib Axes, optional
            Where to draw the intervals. The columns of text stand beside it.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        labels, leading = self._labels(xname), self._leading
        layout = EffectsTable.of(
            leading,
            self._caption,
            Style.read(alpha),
            [labels[one.name] for one in leading.variables],
        )
        adjusted = self.summary_frame().pvalue_adj[[one.name for one in leading.variables]]
        note = self._caption.footnote.shown_if(notes).after(
            f"{_CHOSEN} The p-values are the screen's, adjusted for the search. Global test: "
            f"{self._overall}."
        )
        return forest.draw(
            replace(layout, pvalues=adjusted.tolist()).forest(
                leading.effects.shown_others, yname, note
            ),
            ax,
        )
