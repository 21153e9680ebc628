"""The size of a new trial, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sdlearn.evaluation.planning.power import Plan
from sdlearn.options import check_fraction
from sdlearn.report import planning
from sdlearn.report.caption import Caption
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style
from sdlearn.results.tables import Parts, TableResults


class SampleSizeResults(TableResults):
    """How many to randomise; see `SDLearningResults.sample_size`.

    Attributes
    ----------
    n : int
        The number to randomise, over all arms: patients, or clusters if those are randomised
        whole. With several comparisons it is the largest that any needs.
    """

    _kind, _title = "sample_size", "Sample Size"
    _contents: Plan

    def __init__(self, contents: Plan, caption: Caption) -> None:
        super().__init__(contents, caption)
        self._arms = caption.arm_names(contents.arms)
        self._unit, self.n = planning.unit_name(contents, caption.by_visit), int(contents.size)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each comparison.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level of the range. It does not change the planned test.

        Returns
        -------
        DataFrame
            ``arm``, ``versus``, ``effect``; the size ``n``, with its range ``n_lower`` to
            ``n_upper``; and ``n_ordinary``, the size for ordinary regression. With `groups`, also
            the ``n_clusters`` and ``n_rows`` that go with ``n``.
        """
        check_fraction("alpha", alpha)
        return self._contents.table(alpha)

    def _label(self, xname: Any, yname: str | None) -> str:
        label, term = self._caption.relabelled(self._contents.label, yname), self._contents.term
        if term is None:
            return label
        return f"{label}: the coefficient of {relabelled([term], [term], xname)[0]}"

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        plan, arms, unit = self._contents, self._arms, self._unit
        table = planning.sizes_table(plan, arms, unit, self._label(xname, yname), style)
        notes = planning.notes(plan, arms, self._caption.quantity, self._caption.by_visit)
        return planning.facts(plan, arms, unit), [table], notes

    def plot(
        self,
        ax: Any = None,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw the power against the size, with its 95% range, beside ordinary regression's.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        xname, yname
            As in `summary`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        plan, arms, unit = self._contents, self._arms, self._unit
        figure = planning.power_plot(plan, arms, unit, self._label(xname, yname), ax)
        effects = ", ".join(
            f"{one.effect:g} for {arms[one.arm]} vs {arms[0]}" for one in plan.comparisons
        )
        (_, test), _ = planning.facts(plan, arms, unit)
        note = f"Effect: {effects}. Test: {test}. The band is the 95% range, given these data."
        return self._noted(figure, ax, notes, note)
