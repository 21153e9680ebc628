"""A tipping-point analysis of missing outcomes, as users hold it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.evaluation.tipping import Shiftable
from sdlearn.options import Array, check_fraction
from sdlearn.report import tipping
from sdlearn.report.caption import Caption
from sdlearn.report.style import Style
from sdlearn.results.tables import Parts, TableResults, chosen_arm


class TippingPointResults(TableResults):
    """Effects under shifted missing outcomes; see `SDLearningResults.tipping_point`."""

    _kind, _title = "tipping_point", "Tipping Point"

    def __init__(self, contents: tuple[Shiftable, Array], caption: Caption) -> None:
        super().__init__(contents, caption)
        self._means, self._shifts = contents
        self._names = caption.arm_names(self._means.arms)

    @property
    def text(self) -> str:
        """How far each arm's missing outcomes must be shifted to change the conclusion at 5%."""
        return self._verdict(0.05)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each arm but the reference, and each pair of shifts.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``shift_arm`` and ``shift_versus``, with the columns of
            `AverageEffectResults.summary_frame`.
        """
        grids = [self._means.grid(arm, self._shifts, alpha) for arm in self._means.others]
        return pd.concat(grids, ignore_index=True)

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        means, names, alpha = self._means, self._names, style.alpha
        label, tables = self._caption.label(means.at(means.others[0], 0), yname), []
        for arm in means.others:
            cells = means.grid(arm, self._shifts, alpha)
            tables.append(tipping.grid_table(cells, names[arm], names[means.versus], label, style))
        star = f"p < {alpha:g}" if means.hypotheses.boundary is None else "non-inferiority"
        note = f"A star marks {star}. {tipping.MEANING}"
        return [("Verdict", self._verdict(alpha))], tables, [note]

    def _verdict(self, alpha: float) -> str:
        means = self._means
        return " ".join(tipping.sentence(means, arm, self._names, alpha) for arm in means.others)

    def plot(
        self, alpha: float = 0.05, ax: Any = None, *, arm: Any = None, notes: bool = True
    ) -> Any:
        """Draw the p-value over the two arms' shifts.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test.
        ax : matplotlib Axes, optional
            Where to draw.
        arm : label, optional
            With more than two arms, the one to compare with the reference.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        check_fraction("alpha", alpha)
        means, names = self._means, self._names
        k, null = chosen_arm(means.arms, means.versus, arm), float(means.scale != "difference")
        figure = tipping.draw(
            means.grid(k, self._shifts, alpha),
            names[k],
            names[means.versus],
            null,
            alpha,
            ax,
        )
        return self._noted(figure, ax, notes, tipping.sentence(means, k, names, alpha))
