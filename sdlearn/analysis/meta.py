"""Several trials' summaries, pooled: within the trials, and apart from that, between them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import stats

from sdlearn.analysis.trial_summary import TrialSummary, counted_columns, widest_of
from sdlearn.data.columns.arms import arm_position
from sdlearn.data.formulas.labelled import FactorLabels
from sdlearn.evaluation.effects import check_scale, compare_arms
from sdlearn.evaluation.trial_rows import MetaTable, PooledRow
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact, Topic
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.random_effects import Pooling, joint_statistic
from sdlearn.options import Array, listing
from sdlearn.outcomes.measures import Measure
from sdlearn.report import header, meta
from sdlearn.report.caption import Caption

_SHARED = (Topic.OUTCOME, Topic.BETTER, Topic.MEASURE, Topic.ESTIMAND, Topic.HORIZON)
_MOST_CAUTIONS, _FEW_EVENTS = 3, 5
_OWN_STATISTIC = re.compile(r"\b(center|standardize|scale|mean|std|median|quantile|rank|qcut)\(")
_OTHER_UNITS = 5.0  # a ratio of two trials' means, and of their standard deviations


@dataclass(frozen=True, eq=False)
class Programme:
    """Trials that are alike. `failed` has the reason of each that could not be fitted."""

    trials: tuple[TrialSummary, ...]
    is_random: bool
    failed: dict[Any, str]

    @cached_property
    def _widest(self) -> TrialSummary:
        return widest_of(self.trials)

    @property
    def arms(self) -> tuple[Any, ...]:
        return self._widest.terms.arms

    @cached_property
    def names(self) -> list[str]:
        """The intercept, and then every column that some trial estimates."""
        terms, everyone = self._widest.terms, [self._widest, *self.trials]
        counted = (name for one in everyone for name in counted_columns(one, self._widest))
        return list(dict.fromkeys([terms.names[terms.scaling.constant or 0], *counted]))

    @cached_property
    def factors(self) -> dict[str, FactorLabels]:
        """With the levels of all trials."""
        merged: dict[str, FactorLabels] = {}
        for code, one in (pair for trial in self.trials for pair in trial.factors.items()):
            known = merged.get(code, one)
            merged[code] = replace(known, levels=known.levels and known.levels | (one.levels or {}))
        return merged

    @cached_property
    def estimates(self) -> tuple[Array, Array]:
        """Trials × coefficients, arm by arm, and their covariances. NaN marks what one lacks."""
        size = (len(self.arms) - 1) * len(self.names)
        values = np.full((len(self.trials), size), np.nan)
        covariances, arms = np.zeros((*values.shape, size)), np.arange(len(self.arms) - 1)[:, None]
        for k, trial in enumerate(self.trials):
            counted = counted_columns(trial, self._widest)
            ours, theirs = (
                np.ravel(len(names) * arms + list(map(names.index, counted))).astype(int)
                for names in (self.names, trial.terms.names)
            )
            values[k, ours] = trial.values.ravel()[theirs]
            covariances[k][np.ix_(ours, ours)] = trial.covariance[np.ix_(theirs, theirs)]
        return values, covariances

    @cached_property
    def means(self) -> Array:
        """Trials × columns; NaN where it is not known."""
        means = np.array([[one.means.get(k, np.nan) for k in self.names] for one in self.trials])
        for own, trial in zip(means, self.trials, strict=True):
            for code, factor in trial.factors.items():
                for level in {*(self.factors[code].levels or ())} - {*(factor.levels or ())}:
                    own[[f"{code}[T.{level}]" in name for name in self.names]] = 0
        return means

    @property
    def unknown_means(self) -> list[str]:
        """A caution, as the intercept is of all trials and the `centre` only of some."""
        if not (names := list(compress(self.names, np.isnan(self.means.sum(axis=0))))):
            return []
        return [
            f"Some trials were fitted without {listing(names)}, so their means are not known, and "
            "are taken as the others'. If they differ, as in a trial of one sex, all predictions "
            "are shifted by one amount. The tables are not affected. fit_by knows every mean."
        ]

    def row(
        self, term: str, pair: tuple[int, int], values: Array, variances: Array, x: Any = None
    ) -> PooledRow:
        """Of the trials that have a value, and any mean `x`."""
        has = ~np.isnan(values + variances + (0 if x is None else x))
        pooling = Pooling(values[has], variances[has], self.is_random, x if x is None else x[has])
        return PooledRow(term, *pair, np.flatnonzero(has), pooling)

    @cached_property
    def within(self) -> list[PooledRow]:
        values, covariances = self.estimates
        cells = [(name, (arm, 0)) for arm in range(1, len(self.arms)) for name in self.names]
        return [self.row(*cell, values[:, j], covariances[:, j, j]) for j, cell in enumerate(cells)]

    @cached_property
    def coefficients(self) -> Array:
        """Arms but the reference × columns."""
        return np.reshape([one.pooling.estimate for one in self.within], (-1, len(self.names)))

    @cached_property
    def centre(self) -> Array:
        """The columns' means, with the trials weighted as they are in the intercept."""
        shares = np.mean([one.pooling.shares for one in self.within[:: len(self.names)]], axis=0)
        return np.nansum(self.means.T * shares, axis=1) / (shares @ ~np.isnan(self.means))

    def _averages(self, scale: str, versus: int) -> Iterator[tuple[int, Array, Array, list[str]]]:
        for trial in self.trials:
            check_scale(scale, trial.average.means)
        each = [compare_arms(one.average.means, self.arms, scale, versus) for one in self.trials]
        for k, arm in enumerate(each[0].others):
            values, errors = np.array(
                [[one.estimates.values[k], one.estimates.std_err[k]] for one in each]
            ).T
            yield (
                arm,
                values,
                np.where(errors > 0, errors**2, np.nan),
                [one.reasons[k] for one in each],
            )

    def table(
        self,
        title: str,
        rows: Iterable[PooledRow],
        measure: Measure,
        label: str,
        notes: Sequence[str] = (),
    ) -> MetaTable:
        labels, sizes = zip(*((one.label, one.n) for one in self.trials), strict=True)
        return MetaTable(title, labels, sizes, self.arms, tuple(rows), measure, label, tuple(notes))

    def _named(self, scale: str) -> tuple[Measure, str]:
        effects = compare_arms(self._widest.average.means, self.arms, scale)
        return self.caption.scale(effects), self.caption.label(effects, None)

    def average(self, scale: str, versus: Any) -> MetaTable:
        position = 0 if versus is None else arm_position(versus, self.arms, "versus")
        rows, notes = [], []
        for arm, values, variances, reasons in self._averages(scale, position):
            rows.append(self.row("Average effect", (arm, position), values, variances))
            lacking = [
                f"{one.label} ({why})" for one, why in zip(self.trials, reasons, strict=True) if why
            ]
            if len(lacking) == len(self.trials):
                raise InputError(f"No trial has an estimate: {listing(lacking)}.")
            notes += [
                f"These trials have no estimate, and do not count: {', '.join(lacking)}."
            ] * bool(lacking)
        table = self.table("Pooled Average Effect", rows, *self._named(scale))
        return replace(table, notes=tuple(dict.fromkeys(notes)), is_average=True)

    @cached_property
    def between(self) -> MetaTable:
        """Each slope needs three trials whose means differ."""
        scale, rows = self._widest.outcome.natural_scale, []
        for arm, values, variances, _ in self._averages(scale, 0):
            for name, means in zip(self.names[1:], self.means.T[1:], strict=True):
                row = self.row(name, (arm, 0), values, variances, means)
                x = means[row.trials]
                rows += [row] if len(x) > 2 and np.ptp(x) > 1e-9 * max(abs(x).max(), 1e-6) else []
        return self.table("Between Trials", rows, *self._named(scale), [meta.BETWEEN])

    @cached_property
    def slopes(self) -> MetaTable:
        outcome = self._widest.outcome
        label = outcome.effect_label(self.caption.outcome)
        return self.table("Meta-Analysis", self.within, outcome.measure, label)

    def heterogeneity(self) -> ChiSquared:
        if len(self.names) == 1:
            raise InputError("The rule has only an intercept, so there is no modifier to test.")
        values, covariances = self.estimates
        values = np.where(np.arange(values.shape[1]) % len(self.names), values, np.nan)
        return ChiSquared(*joint_statistic(values, list(covariances), self.is_random))

    def effects(self, columns: Array) -> Array:
        """Patients × arms but the reference, from their columns but the intercept."""
        return self._centred(columns) @ self.coefficients.T

    def _centred(self, columns: Array) -> Array:
        return np.column_stack([np.ones(len(columns)), columns - self.centre[1:]])

    def best_arms(self, columns: Array) -> Array:
        effects = np.column_stack([np.zeros(len(columns)), self.effects(columns)])
        return (effects if self.caption.maximize else -effects).argmax(axis=1)

    def bands(self, columns: Array, alpha: float) -> Array:
        """Patients × arms × (the error, and half of the interval and of the prediction interval).

        The trials' true coefficients are taken to be correlated as their estimates are.
        """
        rows, width, bands = self._centred(columns), len(self.names), []
        for start in range(0, len(self.within), width):
            own, block = self.within[start : start + width], slice(start, start + width)
            each, within = [one.pooling for one in own], self.estimates[1][:, block, block]
            shares = np.zeros((len(self.trials), width))
            for j, one in enumerate(own):
                shares[one.trials, j] = one.pooling.shares
            overlap = np.einsum("ki,kj,kij->ij", shares, shares, within)
            correlation = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
            tau = np.sqrt([one.tau2 for one in each])
            covariance = overlap + shares.T @ shares * correlation * np.outer(tau, tau)
            # One factor for all, so that the errors of a curve's columns still cancel.
            covariance *= max(np.mean([one.std_err**2 / one.model_variance for one in each]), 1)
            critical = stats.t.isf(alpha / 2, min(one.df for one in each))
            reach = np.array([one.reach(alpha) for one in each]) / critical
            spread = np.sqrt(np.maximum(np.nan_to_num(reach**2 - covariance.diagonal()), 0))
            new = covariance + correlation * np.outer(spread, spread)
            error, wider = (
                np.sqrt(np.einsum("ij,ij->i", rows @ one, rows)) for one in (covariance, new)
            )
            bands.append(
                [error, critical * error, critical * wider * (1 if self.is_random else np.nan)]
            )
        return np.transpose(bands, (2, 0, 1))

    def _doubts(self) -> Iterator[str]:
        for reason in dict.fromkeys(self.failed.values()):
            labels = [label for label, why in self.failed.items() if why == reason]
            yield f"Not fitted: {listing(labels, len(labels))}. {reason}"
        if self.is_random and len(self.trials) <= 3:
            yield meta.FEW_TRIALS
        yield from self.unknown_means
        codings = {
            dict(one.average.caption.facts).get(Topic.STATUS): one.label for one in self.trials
        }
        if len(codings) > 1:
            said = " ".join(f"In {label!r}, {text}." for text, label in codings.items())
            yield f"The trials code their events differently. Check that they mean the same. {said}"
        if _OWN_STATISTIC.search(self._widest.average.caption.outcome):
            yield "The outcome takes a statistic from each trial's own rows, so its scale differs."
        events = [one.average.means.counts.events for one in self.trials]
        if np.mean([one is not None and one.min() < _FEW_EVENTS for one in events]) > 0.5:
            yield meta.RARE_EVENTS
        for j, name in enumerate(self.names[1:], 1):
            known = [one for one in self.trials if name in one.terms.names]
            sd = np.array([one.terms.scaling.scale[one.terms.names.index(name)] for one in known])
            low, high = (abs(known[k].means[name]) for k in (sd.argmin(), sd.argmax()))
            is_indicator = np.nanmin(self.means[:, j]) >= 0 and np.nanmax(self.means[:, j]) <= 1
            if (
                sd.max() > _OTHER_UNITS * sd.min()
                and high > _OTHER_UNITS * low
                and not is_indicator
            ):
                first, second = (known[k].label for k in (sd.argmax(), sd.argmin()))
                yield f"{name} is far larger in {first!r} than in {second!r}. Check its units."
        warned = [one for one in self.trials if one.cautions]
        for trial in warned[:_MOST_CAUTIONS]:
            yield f"In trial {trial.label!r}: {' '.join(trial.cautions)}"
        if rest := [one.label for one in warned[_MOST_CAUTIONS:]]:
            yield f"See the summaries of {listing(rest, len(rest))} for their warnings too."

    @cached_property
    def caption(self) -> Caption:
        first, count = self._widest.average.caption, len(self.trials)
        methods = ", ".join(dict.fromkeys(one.method for one in self.trials))
        left = f"; {len(self.failed)} more could not be fitted" * bool(self.failed)
        facts: list[Fact] = [
            *(fact for fact in first.facts if fact[0] in _SHARED),
            ("Trials", f"{count}, with {sum(one.n for one in self.trials)} rows{left}"),
            (
                Topic.ESTIMATOR,
                f"two stages: {methods} in each trial; {meta.POOLING[self.is_random]}",
            ),
            (Topic.SOFTWARE, header.release()),
        ]
        return replace(first, facts=facts, cautions=list(self._doubts()), remarks=(), digests=None)
