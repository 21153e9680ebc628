"""The largest design that sdlearn builds."""

from __future__ import annotations

from collections.abc import Mapping

from sdlearn.exceptions import InputError

MAX_COLUMNS = 5_000
MAX_CELLS = 150_000_000


def check_size(widths: Mapping[str, int], n_rows: int, copies: int) -> None:
    """Refuse a design with `widths` columns per term, each repeated for `copies` contrasts."""
    columns = copies * sum(widths.values())
    if columns <= MAX_COLUMNS and columns * n_rows <= MAX_CELLS:
        return
    widest = max(widths, key=widths.__getitem__)
    raise InputError(
        f"The design is too large: {n_rows:,} rows by {columns:,} columns, against a limit of "
        f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. The widest term is {widest!r}, with "
        f"{widths[widest]:,} column(s). If it is an identifier, leave it out or pass it as groups."
    )
