"""The table, the notes and the power curves of a planned trial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.evaluation.planning.power import Plan
from sdlearn.facts import Fact
from sdlearn.report import canvas
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

_SMALL_TRIAL, _ROWS_PER_COEFFICIENT = 150, 15
_FEW_CLUSTERS = 10
_UNCERTAIN = 0.25  # the error of the log variance: the range then spans a factor of 2.7


def cautions(plan: Plan, sample: Sample) -> list[str]:
    enrolment, said = plan.enrolment, []
    rows = enrolment.scaled(enrolment.analysed, plan.size)
    enough = max(_SMALL_TRIAL, _ROWS_PER_COEFFICIENT * sample.n_arms * sample.covariates.shape[1])
    if sample.covariates.shape[1] and rows < min(enough, 0.7 * sample.n):
        said.append(
            "A trial this small gains less from its covariates than these data did, so its power "
            "will be lower than shown."
        )
    if enrolment.clusters and enrolment.scaled(enrolment.clusters, plan.size) < _FEW_CLUSTERS:
        said.append(f"With fewer than {_FEW_CLUSTERS} clusters the power is only approximate.")
    if max(one.own.log_error for one in plan.comparisons) > _UNCERTAIN:
        said.append(
            "These data give the variance only roughly, and a small or skewed study more often "
            "understates it. Plan towards the upper end of the range."
        )
    if sample.propensity.candidates and not plan.allocated:
        said.append(
            "The size is that of another study in which patients come to their arms as these did. "
            "For a randomised trial, pass allocation."
        )
    return said


def _count(size: float) -> str:
    return "" if np.isnan(size) else f"{size:,.0f}" if np.isfinite(size) else "unbounded"


def unit_name(plan: Plan, by_visit: bool) -> str:
    if plan.enrolment.clusters is None or by_visit:
        return "patients"
    return "clusters" if plan.enrolment.by_cluster else "rows"


def facts(plan: Plan, arms: Sequence[str], unit: str) -> list[Fact]:
    enrolment, size = plan.enrolment, plan.size
    test = f"two-sided, at {plan.alpha:g}"
    if plan.margin is not None:
        test = f"non-inferiority with the margin {plan.margin:g}, one-sided at {plan.alpha / 2:g}"
    total = f"{_count(size)} {unit}"
    if enrolment.shares is not None:
        sizes = np.floor(size * enrolment.shares + 1e-9)
        sizes[np.argsort(sizes - size * enrolment.shares)[: int(size - sizes.sum())]] += 1
        total += f" ({', '.join(f'{_count(n)} to {a}' for n, a in zip(sizes, arms, strict=True))})"
    if enrolment.clusters is not None and enrolment.by_cluster:
        total += f", with {_count(enrolment.scaled(enrolment.rows, size))} rows"
    elif enrolment.clusters is not None:
        total += f", in {_count(enrolment.scaled(enrolment.clusters, size))} clusters"
    return [("Test", f"{test}; power {100 * plan.power:.10g}%"), ("Randomise", total)]


def sizes_table(plan: Plan, arms: Sequence[str], unit: str, label: str, style: Style) -> Table:
    frame = plan.table(style.alpha)
    rows = [
        [
            f"{arms[one.arm]} vs {arms[0]}",
            f"{one.effect:g}",
            _count(row.n),
            f"{_count(row.n_lower)} to {_count(row.n_upper)}",
            _count(row.n_ordinary) or "not estimable",
        ]
        for one, row in zip(plan.comparisons, frame.itertuples(), strict=True)
    ]
    header = ["", "Effect", unit.capitalize(), f"{style.level} range", "By ordinary regression"]
    return Table(label, header, rows)


def notes(plan: Plan, arms: Sequence[str], quantity: str, by_visit: bool) -> list[str]:
    enrolment = plan.enrolment
    lost = 1 - enrolment.analysed / enrolment.rows
    dropped = "missed visits" if by_visit else f"the {lost:.1%} of rows that were dropped"
    kept = f"the same outcome, covariates{', allocation' * (not plan.allocated)} and follow-up"
    kept += "" if enrolment.clusters is None else ", and clusters of the same sizes"
    said = [
        f"The new trial is taken to resemble these data, with {kept}."
        + (f" The size allows for {dropped}." if lost else "")
        + " The range allows for the error in these data's variance, and for no other difference."
    ]
    if plan.term is None:
        said.append(
            "Ordinary regression is fitted in each arm, to the same response and covariates. The "
            "variance weights sharpen the coefficients, and do little for an average."
        )
    else:
        said.append(
            "Ordinary regression crosses the arm with each term, and has the same response and "
            "covariates. The effect is the term's coefficient, for one unit of it. The other "
            "slopes stay as in these data."
        )
    means = [(arms[one.arm], one.means) for one in plan.comparisons if one.means]
    if means:
        planned = ", ".join(f"{pair[1]:.3g} in {arm}" for arm, pair in means)
        said.append(
            f"The {quantity} is taken to be {means[0][1][0]:.3g} in {arms[0]}, as in these data, "
            f"and so {planned}."
        )
    if enrolment.clusters is not None and not enrolment.by_cluster:
        said.append(
            "If a cluster is one patient, as in a crossover, the clusters are the patients."
        )
    if len(arms) > 2:
        said.append(
            "Each size is that of all arms together, for one comparison alone. To allow for "
            "several tests, divide alpha by their number."
        )
    return said


def power_plot(plan: Plan, arms: Sequence[str], unit: str, title: str, ax: Any) -> Any:
    ax, legend, frame = canvas.axes(ax, 4.0, 8.0), {}, plan.table(0.05)
    reach = min(np.nanmax(frame[["n_upper", "n_ordinary"]].to_numpy()), 5 * plan.size)
    sizes = np.linspace(plan.least_size, 1.25 * max(reach, 1.3 * plan.size), 120)
    several = len(plan.comparisons) > 1
    for k, (one, size) in enumerate(zip(plan.comparisons, frame.n, strict=True)):
        colour, name = canvas.colour(k), f"{arms[one.arm]}: " * several
        factor = plan.inflation(one, 0.05)
        low, own, high = (
            [plan.power_at(n, one, one.own, by) for n in sizes] for by in (factor, 1, 1 / factor)
        )
        (legend[f"{name}this analysis ({_count(size)})"],) = ax.plot(sizes, own, color=colour)
        ax.fill_between(sizes, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(size, plan.power_at(size, one, one.own), canvas.MARKERS[k % 6], color=colour)
        if one.ordinary is not None:
            other = [plan.power_at(n, one, one.ordinary) for n in sizes]
            label = f"{name}ordinary regression ({_count(frame.n_ordinary[k])})"
            (legend[label],) = ax.plot(sizes, other, color=colour, linestyle="--")
    ax.axhline(plan.power, color=canvas.GREY, linewidth=0.8, linestyle=":")
    ax.set(xlim=(0, sizes[-1]), ylim=(0, 1.01))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return canvas.finish(ax, f"{unit.capitalize()} randomised", "Power", title, legend)
