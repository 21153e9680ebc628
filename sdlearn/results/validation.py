"""Predicted effects checked against held-out outcomes."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.evaluation.validation import GRID, Validation
from sdlearn.outcomes.measures import DIFFERENCE
from sdlearn.report import plots
from sdlearn.report.caption import Caption
from sdlearn.report.footnote import with_footnote
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report, Table
from sdlearn.results.saving import SaveableResults

_INTERVAL = ["std_err", "ci_lower", "ci_upper"]


class ValidationResults(SaveableResults):
    """Calibration, Qini and TOC of one arm against another; see `SDLearningResults.validate`.

    Patients are ranked by predicted benefit. At a share q, TOC is the mean benefit among the
    top q minus the mean benefit of all, and Qini is q times that. Both are zero when the ranking
    is no better than chance.

    Attributes
    ----------
    calibration : DataFrame
        By quantile group of the predicted effect: its size, and the mean predicted and observed
        effects, with an interval.
    qini, toc : DataFrame
        The curves by share treated, with pointwise intervals.
    areas : DataFrame
        The area under each curve, with a test and an interval.
    """

    _kind, _saved = "validation", ("validation", "caption", "comparison", "alpha")

    def __init__(
        self, validation: Validation, caption: Caption, comparison: str, alpha: float
    ) -> None:
        self._validation, self._caption = validation, caption
        self._comparison, self._alpha = comparison, alpha
        groups = validation.groups(alpha)
        sizes = validation.sizes.astype(int)
        means = {"n": sizes, "predicted": validation.predicted, "observed": groups.coef}
        self.calibration = pd.DataFrame(means).join(groups[_INTERVAL])
        self.calibration.index = pd.RangeIndex(1, len(groups) + 1, name="group")
        self._curves = {name: validation.curve(name, alpha) for name in ("Qini", "TOC")}
        self.qini, self.toc = (
            curve[["coef", *_INTERVAL]]
            .rename(columns={"coef": "estimate"})
            .set_axis(pd.Index(GRID, name="share"))
            for curve in self._curves.values()
        )
        self._areas = validation.areas(alpha)
        self.areas = self._areas.rename(columns={"coef": "area"})

    def summary(
        self,
        *,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """The calibration table and the areas.

        Parameters
        ----------
        title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen, groups = (
            Style.read(self._alpha, digits, style),
            self._validation.groups(self._alpha),
        )
        means = groups.drop(columns=["statistic", "pvalue"])
        labels = [f"group {group}" for group in self.calibration.index]
        head, *rows = chosen.estimates("", labels, means, first="observed").data
        if chosen.journal:
            head[1] = chosen.interval_head("observed")
        head[1:1] = ["n", "Predicted" if chosen.journal else "predicted"]
        for row, group in zip(rows, self.calibration.itertuples(), strict=True):
            row[1:1] = [str(group.n), chosen.number(group.predicted, group.std_err)]
        heading = "Effect by quantile group of the prediction"
        use_t, areas = bool(self._validation.n_clusters or self._validation.units), self._areas
        tables = [
            Table(heading + (f": {self._comparison}" if chosen.journal else ""), head, rows),
            chosen.estimates("Areas under the curves", areas.index, areas, use_t, first="area"),
        ]
        default = f"Predicted against observed effects: {self._comparison}"
        facts = self._caption.header(yname)
        if title:
            facts = ([] if chosen.journal else [("Comparison", self._comparison)]) + facts
        note = "An area above zero says that patients predicted to benefit more do benefit more."
        return chosen.report(title, default, facts, tables, [note, *self._caption.notes])

    def plot_calibration(
        self, ax: Any = None, *, yname: str | None = None, notes: bool = True
    ) -> Any:
        """Plot observed against predicted effects by quantile group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        x = f"Predicted effect on {self._caption.outcome_label(yname)}"
        x += f"\n({DIFFERENCE.favours('the arm named first', self._caption.maximize)})"
        labels = (x, "Observed effect (held out)", f"Calibration: {self._comparison}")
        return with_footnote(
            plots.calibration(self.calibration, labels, ax),
            ax,
            self._caption.footnote.shown_if(notes),
        )

    def _plot_curve(self, name: str, y: str, ax: Any, yname: str | None, notes: bool) -> Any:
        area = self._areas.loc[name]
        title = (
            f"{name}: {self._comparison}; area {area.coef:.3g} "
            f"({area.ci_lower:.3g} to {area.ci_upper:.3g})"
        )
        y += f" in {self._caption.outcome_label(yname)}\n(above 0 is better than chance)"
        labels = ("Share treated, most promising first", y, title)
        return with_footnote(
            plots.curves(GRID, {name: self._curves[name]}, labels, ax),
            ax,
            self._caption.footnote.shown_if(notes),
        )

    def plot_qini(self, ax: Any = None, *, yname: str | None = None, notes: bool = True) -> Any:
        """Plot the Qini curve with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self._plot_curve("Qini", "Gain over random choice", ax, yname, notes)

    def plot_toc(self, ax: Any = None, *, yname: str | None = None, notes: bool = True) -> Any:
        """Plot the targeting operator characteristic with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self._plot_curve("TOC", "Benefit above average", ax, yname, notes)

    def __repr__(self) -> str:
        return f"<ValidationResults: see summary()>\n{self.areas}"
