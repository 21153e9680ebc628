"""Repeated measures as a table of patients by visits, with a regression for each visit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.visit_checks import nobody_at, visit_names
from sdlearn.exceptions import InputError
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Panel:
    """`outcome`, `seen` and `arm` are patients × visits, and the outcome is 0 where it is not seen.

    Each of the `columns` belongs to one `visit`: first an indicator of each arm, and then the
    covariates, centred on all patients. `unknown` says why those of a missed visit are in doubt.
    """

    outcome: Array
    seen: Array
    arm: Array
    n_arms: int
    columns: Array
    visit: Array
    variances: Array
    unknown: str = ""

    @classmethod
    def of(cls, sample: Sample, times: Array) -> Panel:
        """Refuses what the model cannot be fitted to. `times` are those of all visits."""
        patient, names = sample.design.units, visit_names(sample, times)
        row = np.full((sample.design.n_units, len(times)), -1)
        row[patient, np.searchsorted(times, np.asarray(sample.visits.time))] = np.arange(sample.n)
        present, has_outcome = row >= 0, sample.missing.has_outcome
        seen = present if has_outcome is None else present & has_outcome[row]
        row = np.where(present, row, row.max(axis=1, keepdims=True))
        outcome, arm = np.where(seen, sample.given_outcome[row], 0.0), sample.arm[row]
        _check_attendance(seen, arm, sample.arms, names)
        covariates, blocks, variances, unknown = sample.covariates[row], [], [], ""
        varies = np.ptp(covariates, axis=1).any(axis=0)
        baseline = covariates[:, 0, ~varies | present[:, 0].all()]
        for t, name in enumerate(names):
            values, exact = _filled(covariates[:, t], varies, baseline, present[:, t])
            basis = orthogonal_basis(values[seen[:, t]] - values[seen[:, t]].mean(axis=0))
            values = values - values.mean(axis=0)
            if not exact:
                unknown = f"a covariate changes within patients, and visit {name!r} lacks rows"
            elif orthogonal_basis(values).shape[1] > basis.shape[1]:
                unknown = f"nobody with some level of a covariate has an outcome at visit {name!r}"
            blocks.append(np.hstack([np.eye(sample.n_arms)[arm[:, t]], values @ basis]))
            variances.append(
                _residual_variance(blocks[-1][seen[:, t]], outcome[seen[:, t], t], name)
            )
        visit = np.repeat(np.arange(len(times)), [one.shape[1] for one in blocks])
        return cls(
            outcome,
            seen,
            arm,
            sample.n_arms,
            np.hstack(blocks),
            visit,
            np.array(variances),
            unknown,
        )

    def without(self, patient: int) -> Panel:
        rows = np.arange(len(self.seen)) != patient
        taken: dict[str, Any] = {
            name: getattr(self, name)[rows] for name in ("outcome", "seen", "arm", "columns")
        }
        return replace(self, **taken)

    def arm_columns(self, visit: int) -> Array:
        return np.flatnonzero(self.visit == visit)[: self.n_arms]

    def by_visit(self, values: Array) -> Array:
        """Patients × columns, summed within each visit."""
        return values @ np.eye(self.seen.shape[1])[self.visit]


def orthogonal_basis(columns: Array) -> Array:
    """What turns centred columns of about unit size into independent ones, each of variance 1."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    real = values > 1e-10
    return vectors[:, real] / np.sqrt(values[real])


def _filled(values: Array, varies: Array, baseline: Array, present: Array) -> tuple[Array, bool]:
    """One visit's covariates where it has no row; and whether the baseline decides them."""
    if present.all() or not varies.any():
        return values, True
    known = np.column_stack([np.ones(len(values)), baseline])
    fitted = known @ np.linalg.lstsq(known[present], values[present], rcond=1e-10)[0]
    exact = np.allclose(fitted[present], values[present], atol=1e-7)
    return np.where(present[:, None] | ~varies, values, fitted), exact


def _check_attendance(seen: Array, arm: Array, arms: Sequence[Any], names: Sequence[Any]) -> None:
    for (t, name), (k, label) in product(enumerate(names), enumerate(arms)):
        if not (seen[:, t] & (arm[:, t] == k)).any():
            raise nobody_at(label, name)
    for first, second in zip(*np.nonzero(seen.T @ (1 * seen) == 0), strict=True):
        raise InputError(
            f"No patient has an outcome at both visit {names[first]!r} and visit "
            f"{names[second]!r}, so the mixed model cannot estimate their covariance. Merge them, "
            "or leave one out."
        )


def _residual_variance(design: Array, outcome: Array, name: Any) -> float:
    count, width = design.shape
    if count <= width:
        raise InputError(
            f"Visit {name!r} has {count} outcomes, too few for the mixed model's {width} "
            "coefficients there. Use fewer covariates, or leave the visit out."
        )
    slopes, _, rank, _ = np.linalg.lstsq(design, outcome - outcome[0], rcond=1e-7)
    if rank < width:
        raise InputError(
            f"At visit {name!r} the covariates tell the arms apart without error, so the mixed "
            "model cannot estimate the effect. Leave out the covariate that does so."
        )
    variance = float(np.sum((outcome - outcome[0] - design @ slopes) ** 2) / (count - width))
    if variance <= 1e-14 * outcome.var():
        raise InputError(
            f"At visit {name!r} the outcome is constant, or equals a covariate, as at a baseline "
            "visit. The mixed model needs it to vary: leave those rows out with subset=."
        )
    return variance
