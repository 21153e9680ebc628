"""One trial of several, without the columns of their common rule that it cannot estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sdlearn.data.samples.records import Layout
from sdlearn.data.samples.sample import Sample, is_flat
from sdlearn.exceptions import Concern, DesignWarning
from sdlearn.options import Array, listing

_NOTHING = 1e-6  # in standard deviations


def _independent(columns: Array, order: list[int]) -> tuple[list[int], set[int]]:
    """Those that add to the earlier ones, and those that then stand for another too."""
    kept: list[int] = []
    aliased: set[int] = set()
    root = np.asarray(np.linalg.qr(columns / np.sqrt(len(columns)), "r"))
    for k in order:
        slopes = np.linalg.lstsq(root[:, kept], root[:, k], rcond=None)[0]
        if np.linalg.norm(root[:, k] - root[:, kept] @ slopes) > _NOTHING:
            kept.append(k)
        else:
            aliased |= {j for j, slope in zip(kept, slopes, strict=True) if abs(slope) > _NOTHING}
    return kept, aliased


def _relation(sample: Sample, kept: list[int], lost: int) -> Array:
    """What gives the `lost` column from the `kept` ones: in all rows, or else in some arm."""
    seen = True if sample.missing.has_outcome is None else sample.missing.has_outcome
    by_arm = (sample.exog[(sample.arm == k) & seen] for k in range(sample.n_arms))
    for rows in (sample.exog, *by_arm):
        slopes = np.linalg.lstsq(rows[:, kept], rows[:, lost], rcond=None)[0]
        if np.allclose(rows[:, kept] @ slopes, rows[:, lost], atol=1e-7):
            break
    return slopes


def only_estimable(sample: Sample, layout: Layout, whole: Sample) -> tuple[Sample, Layout]:
    """`whole` has all trials. A column that varies in some arms only stays as a control."""
    columns, constant = whole.scaling.apply(sample.exog), whole.scaling.constant
    order = sorted(range(len(sample.names)), key=lambda k: k != constant)
    varying, aliased = _independent(columns, order)
    kept, seen = varying, sample.missing.has_outcome
    for arm in range(sample.n_arms):
        rows = (sample.arm == arm) & (True if seen is None else seen)
        if rows.sum() > len(varying):  # a smaller arm is refused
            kept, more = _independent(columns[rows], kept)
            aliased |= more
    if len(kept) == len(order):
        return sample, layout
    # Those with a level that is left out join the reference level.
    joined = {sample.terms[k] for k in varying if k not in kept}
    kept, lost = sorted(kept), sorted({*order} - {*kept})
    aliased = {k for k in kept if (k in aliased or sample.terms[k] in joined) and k != constant}
    controls = [k for k in varying if k in lost and not is_flat(sample.exog[:, [k]])[0]]
    names, labels = sample.names, layout.exog_labels
    layout = replace(
        layout,
        rule=layout.rule
        and replace(layout.rule, left_out={k: _relation(sample, kept, k) for k in lost}),
        exog_labels=labels and tuple(labels[k] for k in kept),
        left_out={names[k]: float(sample.exog[:, k].mean()) for k in lost},
        aliased=tuple(names[k] for k in sorted(aliased)),
    )
    return replace(
        sample,
        exog=sample.exog[:, kept],
        names=tuple(names[k] for k in kept),
        terms=tuple(sample.terms[k] for k in kept),
        controls=np.hstack([sample.controls, sample.exog[:, controls]]),
        control_names=(*sample.control_names, *(names[k] for k in controls)),
    ), layout


def left_out_concerns(layout: Layout) -> list[Concern]:
    if not layout.left_out:
        return []
    message = (
        "This trial cannot estimate every coefficient, as a level is absent or a column does not "
        f"vary. Its rule leaves out {listing(layout.left_out)}, and holds only for patients like "
        "its own."
    )
    if layout.aliased:
        message += f" That changes the meaning of {listing(layout.aliased)}."
    return [(message, DesignWarning)]
