"""A map of the recommended arm over two covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.options import Array
from sdlearn.report.canvas import MARKERS, axes, colour, finish
from sdlearn.report.escape import mathtext

_FINE = 240


@dataclass(frozen=True, eq=False)
class Side:
    """One axis of a map of recommendations.

    `patients` are values if the covariate is continuous, and else positions in `grid`.
    """

    label: str
    grid: Sequence[Any]
    patients: Array
    continuous: bool

    @property
    def span(self) -> tuple[float, float]:
        return (self.grid[0], self.grid[-1]) if self.continuous else (-0.5, len(self.grid) - 0.5)

    def refinement(self) -> Array:
        """The matrix that interpolates from the grid to the map's cells."""
        size = len(self.grid)
        if not self.continuous:
            return np.eye(size)
        cells = (np.arange(_FINE) + 0.5) / _FINE * (size - 1)
        return np.maximum(1 - abs(cells[:, None] - np.arange(size)), 0)

    def places(self, rng: np.random.Generator) -> Array:
        return self.patients + (
            0 if self.continuous else rng.uniform(-0.35, 0.35, len(self.patients))
        )


def arm_map(x: Side, y: Side, merit: Array, chosen: Array, arms: Sequence[str], ax: Any) -> Any:
    """`merit` is x's grid × y's × arms, and larger is better. `chosen` is each patient's arm."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    ax, rng, legend = axes(ax, 4.8), np.random.default_rng(0), {}
    best = np.einsum("ai,bj,ijk->bak", x.refinement(), y.refinement(), merit, optimize=True).argmax(
        2
    )
    shades = np.array([to_rgba(colour(k), 0.25) for k in range(len(arms))])
    ax.imshow(
        shades[best],
        origin="lower",
        extent=(*x.span, *y.span),
        aspect="auto",
        interpolation="nearest",
    )
    across, up = x.places(rng), y.places(rng)
    for k, arm in enumerate(arms):
        style = {"color": colour(k), "markersize": 3.5, "mew": 0}
        (points,) = ax.plot(
            across[chosen == k], up[chosen == k], MARKERS[k % len(MARKERS)], **style
        )
        legend[arm] = (Patch(color=shades[k], linewidth=0), points)
    ax.set(xlim=x.span, ylim=y.span)
    for side, set_ticks in ((x, ax.set_xticks), (y, ax.set_yticks)):
        if not side.continuous:
            set_ticks(range(len(side.grid)), [mathtext(str(level)) for level in side.grid])
    title = "Shading: best arm, averaged over any other covariates\nPoints: each patient's own"
    return finish(ax, x.label, y.label, title, legend)
