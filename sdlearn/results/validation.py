"""Predicted effects checked against held-out outcomes."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sdlearn.evaluation.validation import GRID, Validation
from sdlearn.report import plots, wording
from sdlearn.report.overview import Caption
from sdlearn.report.tables import Report, Table, number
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

    _kind = "validation"

    def __init__(self, found: Validation, caption: Caption, comparison: str, alpha: float) -> None:
        self._found, self._caption = found, caption
        self._comparison, self._alpha = comparison, alpha
        groups = found.groups(alpha)
        means = {
            "n": found.sizes.astype(int),
            "predicted": found.predicted,
            "observed": groups.coef,
        }
        self.calibration = pd.DataFrame(means).join(groups[_INTERVAL])
        self.calibration.index = pd.RangeIndex(1, len(groups) + 1, name="group")
        self._curves = {name: found.curve(name, alpha) for name in ("Qini", "TOC")}
        self.qini, self.toc = (
            curve[["coef", *_INTERVAL]]
            .rename(columns={"coef": "estimate"})
            .set_axis(pd.Index(GRID, name="share"))
            for curve in self._curves.values()
        )
        self._areas = found.areas(alpha)
        self.areas = self._areas.rename(columns={"coef": "area"})

    def _state(self) -> dict[str, Any]:
        return {
            "validation": self._found,
            "caption": self._caption,
            "comparison": self._comparison,
            "alpha": self._alpha,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(state["validation"], state["caption"], state["comparison"], state["alpha"])

    def summary(self) -> Report:
        """The calibration table and the areas.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        header = [
            "",
            "n",
            "predicted",
            "observed",
            "std err",
            *wording.interval_header(self._alpha),
        ]
        rows = [
            [f"group {group}", str(size), *map(number, values)]
            for group, size, *values in self.calibration.itertuples()
        ]
        areas = wording.coefficient_table(
            "Areas under the curves",
            self._areas.index,
            self._areas,
            self._alpha,
            self._found.n_clusters is not None,
            "area",
        )
        title = f"Predicted against observed effects: {self._comparison}"
        tables = [
            Table(title, None, self._caption.facts),
            Table("Effect by quantile group of the prediction", header, rows),
            areas,
        ]
        note = "An area above zero says that patients predicted to benefit more do benefit more."
        return Report(tables, [note, *self._caption.notes])

    def plot_calibration(self, ax: Any = None) -> Any:
        """Plot observed against predicted effects by quantile group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        outcome, title = self._caption.outcome, f"Calibration: {self._comparison}"
        labels = (f"Predicted effect on {outcome}", "Observed effect (held out)", title)
        return plots.calibration(self.calibration, labels, ax)

    def _plot_curve(self, name: str, y: str, ax: Any) -> Any:
        area = self._areas.loc[name]
        title = (
            f"{name}: {self._comparison}; area {area.coef:.3g} "
            f"({area.ci_lower:.3g} to {area.ci_upper:.3g})"
        )
        labels = ("Share treated, most promising first", f"{y} ({self._caption.outcome})", title)
        return plots.curves(GRID, {name: self._curves[name]}, labels, ax)

    def plot_qini(self, ax: Any = None) -> Any:
        """Plot the Qini curve with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return self._plot_curve("Qini", "Gain over random choice", ax)

    def plot_toc(self, ax: Any = None) -> Any:
        """Plot the targeting operator characteristic with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return self._plot_curve("TOC", "Benefit above average", ax)

    def __repr__(self) -> str:
        return f"<ValidationResults: see summary()>\n{self.areas}"
