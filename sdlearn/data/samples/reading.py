"""The one door for data: every entry point builds its `Sample` here."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import status
from sdlearn.data.columns import values as cols
from sdlearn.data.columns.arms import Arms, count_by_arm, match_arms, read_arms
from sdlearn.data.columns.frames import is_frame
from sdlearn.data.columns.labels import check_levels, plain
from sdlearn.data.columns.limits import check_size
from sdlearn.data.columns.ordering import joint_ranks
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.values import Columns
from sdlearn.data.columns.visits import described_visits
from sdlearn.data.columns.weights import read_weights
from sdlearn.data.formulas.formula import Formula, FormulaRequest, request_formula
from sdlearn.data.samples import clusters, dropped, sources, strata
from sdlearn.data.samples.checks import check_sample
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.follow_up import read_times, request_censoring
from sdlearn.data.samples.incomplete import add_absent_visits, request_optional
from sdlearn.data.samples.learner_roles import check_classifiers
from sdlearn.data.samples.records import Data, Layout
from sdlearn.data.samples.sample import FollowUp, FormulaMatrix, Missingness, Sample, Source, Visits
from sdlearn.exceptions import BiasWarning, Concern, InputError
from sdlearn.model_options import ModelOptions
from sdlearn.options import Array, listing

_IF_GIVEN = ("strata", "dropout", "auxiliary")


class Reading:
    """Everything but the outcome and the rule: asked for, masked together, then checked."""

    def __init__(
        self,
        rows: Rows,
        treatment: Any,
        arguments: ModelOptions,
        namespace: Mapping[str, Any],
        outcome_key: str = "",
    ) -> None:
        """With `dropout`, `outcome_key` names the outcome, which may be missing."""
        self.rows, self.arguments = rows, arguments
        self.treatment_key = rows.vector(treatment, "treatment")
        self.treatment_name = name_of(treatment, "treatment")
        self.groups_keys = clusters.request_labels(arguments.groups, "groups", rows)
        self.strata_keys = clusters.request_labels(arguments.strata, "strata", rows)
        self.vector_keys = {
            name: rows.vector(getattr(arguments, name), name)
            for name in ("exposure", "status", "time", "sample_weight")
            if getattr(arguments, name) is not None
        }
        self.controls = _request_controls(arguments.controls, rows, namespace)
        self.sources = {
            name: sources.request_source(name, given, rows, namespace)
            for name, given in arguments.nuisance.items()
        }
        if arguments.status is not None:
            self.sources["censoring"] = request_censoring(arguments.censoring, rows, namespace)
        self.optional = {
            name: request_optional(given, name, rows, namespace)
            for name, given in (("dropout", arguments.dropout), ("auxiliary", arguments.auxiliary))
            if given is not None
            and not (name == "dropout" and isinstance(given, str) and given == "auto")
        }
        self.absent_visits = None
        if arguments.dropout is not None and "time" in self.vector_keys:
            keys = [key for one in self.optional.values() for key in one.keys]
            self.absent_visits = add_absent_visits(
                rows, self.groups_keys, self.vector_keys["time"], outcome_key, keys
            )
        self.time_unit = ""
        self.kept, self.columns = rows.complete(drop=arguments.missing == "drop")
        self.n = int(self.kept.sum())
        if not self.n:
            raise InputError(rows.why_empty())

    def formulas(self) -> list[tuple[str, FormulaRequest]]:
        requests = [(name, f) for name, source in self.sources.items() for f in source.formulas]
        if isinstance(self.controls, FormulaRequest):
            requests.append(("controls", self.controls))
        return requests

    def _labels(self, keys: Iterable[str]) -> list[pd.Series]:
        return [self.rows.labels(key, self.kept) for key in keys]

    @cached_property
    def _status(self) -> tuple[pd.Series, str, Any, Any]:
        given = self.arguments
        column = self.columns[self.vector_keys["status"]]
        return column, name_of(given.status, "status"), given.event, given.competing

    def arms(self, fitted: tuple[Any, ...] | None = None) -> Arms:
        column = self.rows.labels(self.treatment_key, self.kept)
        if fitted is None:
            if column.nunique() == 1:
                raise InputError(
                    f"The treatment {self.treatment_name!r} has only one arm, "
                    f"{plain(column.iloc[0])!r}, among the complete rows. At least two are "
                    f"needed. {self.rows.most_missing()}".rstrip()
                )
            return read_arms(column, self.treatment_name, self.arguments.reference)
        codes = match_arms(column, f"The treatment {self.treatment_name!r}", fitted)
        if absent := [arm for code, arm in enumerate(fitted) if code not in codes]:
            raise InputError(f"The new data have no rows in the arm(s) {listing(absent)}.")
        return Arms(codes, fitted, True)

    def outcome(self, source: Formula | str, name: str, columns: Columns | None = None) -> Array:
        """From a column's key, or from a formula on its own rows or on the `columns` of others."""
        response = self.columns[source] if isinstance(source, str) else source
        if self.arguments.status is not None:
            times, self.time_unit = read_times(response, columns)
            return times
        if isinstance(response, Formula):
            return response.outcome(columns)
        return cols.as_numbers(response, name, allow_missing=self.arguments.dropout is not None)

    def sample(
        self, outcome: Array, exog: Array, names: Sequence[str], terms: Sequence[str], arms: Arms
    ) -> Sample:
        controls, control_names = self._controls()
        nuisance: dict[str, Any] = {
            name: sources.bind_source(request, self.columns, self.n, arms, self.treatment_name)
            for name, request in self.sources.items()
        }
        design, exposure = self._design(), self._vector("exposure", cols.as_numbers)
        follow_up, missing = FollowUp(), Missingness()
        if "status" in self.vector_keys:
            ends = self._vector("status", status.read_status, *self._status[2:])
            coding = status.describe_status(*self._status)
            follow_up = FollowUp(ends, coding, self.time_unit, nuisance.pop("censoring"))
        if self.arguments.dropout is not None:
            seen = ~np.isnan(outcome)
            if not seen.any():
                raise InputError("The outcome is missing in every row.")
            outcome = np.where(seen, outcome, np.quantile(outcome[seen], 0.5, method="lower"))
            missing = self._missingness(seen)
        sample = Sample(
            outcome,
            arms.codes,
            arms.labels,
            exog,
            tuple(names),
            tuple(terms),
            controls,
            design,
            control_names=tuple(control_names),
            exposure=exposure,
            visits=Visits(*self._vector("time", described_visits) or ()),
            follow_up=follow_up,
            missing=missing,
            **nuisance,
        )
        return strata.with_indicators(sample, self._strata[1]) if self.strata_keys else sample

    def _vector(self, argument: str, read: Callable[..., Any], *coding: Any) -> Any:
        key = self.vector_keys.get(argument)
        return None if key is None else read(self.columns[key], key, *coding)

    def _design(self) -> StudyDesign:
        labels = self._labels(self.groups_keys)
        groups = clusters.cluster_codes(*labels) if labels else None
        weights = self._vector("sample_weight", read_weights)
        if not self.strata_keys:
            return StudyDesign(self.n, groups, weights)
        codes, _, name = self._strata
        return StudyDesign(self.n, groups, weights, codes, name, self._one_allocation)

    @cached_property
    def _strata(self) -> tuple[Array, list[str], str]:
        """Each row's stratum, their labels, and the name of them all."""
        columns = self._labels(self.strata_keys)
        codes = clusters.combination_codes(columns, "strata")
        return codes, strata.stratum_labels(codes, columns), " × ".join(self._strata_columns)

    @property
    def _one_allocation(self) -> bool:
        """Rows that are lost unevenly must not pass for another allocation."""
        if self.kept.all():
            return False
        keys = self.treatment_key, *self.strata_keys
        known = ~self.rows.lacking(keys)
        arm, *others = (cols.codes_and_levels(self.rows.labels(key, known))[0] for key in keys)
        return strata.is_one_allocation(joint_ranks(others, len(arm)), arm)

    @cached_property
    def _strata_columns(self) -> dict[str, str]:
        names = [name_of(self.rows.given(key), "strata") for key in self.strata_keys]
        return dict(zip(names, self.strata_keys, strict=True))

    def _missingness(self, seen: Array) -> Missingness:
        at_one_visit = None if "time" in self.vector_keys else seen
        written = {
            name: FormulaMatrix(one.text, one.matrix(self.columns, at_one_visit, self.n))
            for name, one in self.optional.items()
        }
        dropout = Source(candidates=(written.get("dropout", "auto"),))
        if auxiliary := written.get("auxiliary"):
            return Missingness(seen, dropout, auxiliary.matrix, auxiliary.text)
        return Missingness(seen, dropout)

    @property
    def _covariate_keys(self) -> dict[Hashable, str]:
        """Those of the controls and the nuisance formulas."""
        keys = {name: key for _, one in self.formulas() for name, key in one.keys.items()}
        keys |= {} if isinstance(self.controls, FormulaRequest) else self.controls
        return {name: key for name, key in keys.items() if key != self.treatment_key}

    def data(self, sample: Sample, layout: Layout, n_no_outcome: int = 0) -> Data:
        lost = count_by_arm(self.rows.labels(self.treatment_key, ~self.kept), sample.arms)
        used = cols.pick(self.columns, self._covariate_keys)
        for name, key in self._strata_columns.items():
            used.setdefault(name, cols.categorical(*cols.codes_and_used_levels(self.columns[key])))
        index, concerns = self.rows.index.copy(deep=True), tuple(self.rows.concerns)
        absent = self.absent_visits
        return Data(sample, layout, index, self.kept, lost, used, concerns, n_no_outcome, absent)

    def _controls(self) -> tuple[Array, list[str]]:
        if isinstance(self.controls, FormulaRequest):
            formula = self.controls.bind(self.columns, self.n)
            return formula.build(), formula.names
        blocks, names, widths = [np.empty((self.n, 0))], [], {}
        for label, key in self.controls.items():
            column = self.columns[key]
            cols.check_not_text(column, key)
            widths[str(label)] = max(column.nunique() - 1, 1) if cols.is_categorical(column) else 1
        check_size(widths, self.n, 1)
        for label, key in self.controls.items():
            if cols.is_categorical(self.columns[key]):
                codes, levels = cols.codes_and_used_levels(self.columns[key])
                check_levels(levels, key)
                blocks.append((codes[:, None] == np.arange(1, len(levels))).astype(float))
                names += [f"{label}[T.{level}]" for level in levels[1:]]
            else:
                blocks.append(cols.as_numbers(self.columns[key], key)[:, None])
                names.append(str(label))
        return np.hstack(blocks), names

    def _design_concerns(self, sample: Sample) -> list[Concern]:
        rows, groups, concerns = self.rows, sample.design.groups, []
        if groups is not None:
            concerns += clusters.combination_concerns(groups, self._labels(self.groups_keys))
        concerns += strata.nesting_concerns(sample)
        if (given := self.arguments.status) is not None:
            name = self._status[1]
            differs = rows.has(name) and not rows.frame[name].equals(given)
            renamed = differs and not isinstance(given, str)
            concerns += status.check_status(*self._status, renamed=renamed)
        return concerns

    def _lost_classes(self, sample: Sample, keys: Iterable[str], n_no_outcome: int) -> list[str]:
        """The levels of the columns with these `keys` are classes, as are the censored and 0s."""
        rows, kept = self.rows, self.kept
        messages = [m for key in dict.fromkeys(keys) for m in dropped.lost_levels(rows, kept, key)]
        if sample.follow_up.status is None:
            is_rate = self.arguments.link == "log"
            return messages + dropped.lost_zeros(sample.outcome, n_no_outcome, is_rate=is_rate)
        key, censored = self.vector_keys["status"], sample.follow_up.status == status.CENSORED
        return messages + dropped.lost_follow_up(rows, kept, key, censored, *self._status[2:])

    def finish(
        self,
        sample: Sample,
        layout: Layout,
        outcome_keys: Iterable[str],
        rule_keys: Mapping[Hashable, str],
    ) -> Data:
        """At fit. The keys are those of the columns behind the outcome and the rule."""
        rows, arguments = self.rows, self.arguments
        rows.concerns += self._design_concerns(sample)
        no_outcome = rows.lacking(outcome_keys) & (arguments.dropout is None)
        if no_outcome.any() and sample.follow_up.status is None and (sample.outcome == 1).all():
            raise InputError(
                f"The outcome is 1 in every complete row, and missing in {no_outcome.sum()}. "
                + dropped.MERGED
            )
        n_no_outcome = int((no_outcome & ~self.kept).sum())
        if not self.kept.all():
            others = (key for _, one in self.formulas() for key in one.keys.values())
            keys = self.treatment_key, *rule_keys.values(), *others
            messages = self._lost_classes(sample, keys, n_no_outcome)
            if "time" in self.vector_keys and self.groups_keys and sample.follow_up.status is None:
                messages += dropped.lost_patients(rows, self.kept, self.groups_keys, no_outcome)
            rows.concerns += [(message, BiasWarning) for message in messages]
        check_sample(sample, layout.outcome_name)
        check_classifiers(sample)
        if self.strata_keys:
            rows.concerns += strata.size_concerns(sample, self._strata[1])
        named: dict[Any, str] = self._strata_columns | self._covariate_keys | dict(rule_keys)
        lost = dropped.dropped_rows(
            rows, self.kept, sample, self.treatment_key, self.groups_keys, named
        )
        return replace(self.data(sample, self._with_arguments(layout), n_no_outcome), dropped=lost)

    def _with_arguments(self, layout: Layout) -> Layout:
        """With what it takes to find the same arguments in new data."""
        arguments = self.arguments
        portable = {name: one.portable for name, one in self.sources.items() if name != "variance"}
        given = [name for name in _IF_GIVEN if getattr(arguments, name) is not None]
        for name in ("controls", "groups", *given, *self.vector_keys):
            portable[name] = _portable(getattr(arguments, name))
        if arguments.event is not None:
            portable["event"] = status.status_values("event", arguments.event)
            portable["competing"] = status.status_values("competing", arguments.competing) or None
        formulas = [one for name, one in self.formulas() if name != "variance"]
        scopes = [one.outside for one in formulas] + [one.outside for one in self.optional.values()]
        outside = {name: value for scope in scopes for name, value in scope.items()}
        return replace(layout, portable=portable, outside=outside)


def name_of(values: Any, default: str) -> str:
    if is_frame(values) and len(values.columns) == 1:
        return str(values.columns[0])
    name = values if isinstance(values, str) else getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def _is_name_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(one, str) for one in value)


def _portable(value: Any) -> Any:
    if _is_name_list(value):
        return list(value)
    return value if value is None or isinstance(value, str) else sources.BY_VALUE


def _request_controls(
    controls: Any, rows: Rows, namespace: Mapping[str, Any]
) -> FormulaRequest | dict[Hashable, str]:
    if controls is None:
        return {}
    if sources.is_formula(controls):
        return request_formula(controls, rows, namespace, "controls")
    if isinstance(controls, str) and not rows.has(controls):
        raise InputError(f"controls={controls!r} is not a formula. Write it as '~ {controls}'.")
    if isinstance(controls, str) or _is_name_list(controls):
        names = [controls] if isinstance(controls, str) else controls
        return {name: rows.column(name, "controls") for name in names}
    return rows.table(controls, "controls")
