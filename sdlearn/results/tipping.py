"""A tipping-point analysis of missing outcomes, as users hold it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.evaluation.tipping import Shiftable
from sdlearn.options import Array, check_fraction
from sdlearn.report import tipping
from sdlearn.report.caption import Caption
from sdlearn.report.style import Style
from sdlearn.results.tables import Contents, TableResults, chosen_arm


class TippingPointResults(TableResults):
    """Effects under shifted missing outcomes; see `SDLearningResults.tipping_point`."""

    _kind, _title = "tipping_point", "Tipping Point"

    def __init__(self, found: tuple[Shiftable, Array], caption: Caption) -> None:
        super().__init__(found, caption)
        self._means, self._shifts = found
        self._names = caption.arm_names(self._means.arms)

    @property
    def text(self) -> str:
        """How far each arm's missing outcomes must be shifted to change the conclusion at 5%."""
        return " ".join(
            tipping.sentence(self._means, arm, self._names, 0.05) for arm in self._means.others
        )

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

    def _contents(self, style: Style, xname: Any, yname: str | None) -> Contents:
        found, names = self._means, self._names
        label = self._caption.label(found.at(found.others[0], 0), yname)
        tables = [
            tipping.grid_table(
                found.grid(arm, self._shifts, style.alpha),
                names[arm],
                names[found.versus],
                label,
                style,
            )
            for arm in found.others
        ]
        verdict = " ".join(tipping.sentence(found, arm, names, style.alpha) for arm in found.others)
        return (
            [("Verdict", verdict)],
            tables,
            [f"A star marks p < {style.alpha:g}. {tipping.MEANING}"],
        )

    def plot(self, alpha: float = 0.05, ax: Any = None, *, arm: Any = None) -> Any:
        """Draw the p-value over the two arms' shifts.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test.
        ax : matplotlib Axes, optional
            Where to draw.
        arm : label, optional
            With more than two arms, the one to compare with the reference.

        Returns
        -------
        matplotlib Figure
        """
        check_fraction("alpha", alpha)
        found, names = self._means, self._names
        k, null = chosen_arm(found.arms, found.versus, arm), float(found.scale != "difference")
        figure = tipping.draw(
            found.grid(k, self._shifts, alpha),
            names[k],
            names[found.versus],
            null,
            alpha,
            ax,
        )
        return self._noted(figure, ax, tipping.sentence(found, k, names, alpha))
