"""Write the measured tables into the manual's pages: ``python -m docs.figures``.

A table stands between ``<!-- table: name -->`` and ``<!-- end -->``, as plain Markdown, so that a
repository browser shows it too. A test checks that the pages match `benchmarks/results`.
"""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path

import pandas as pd

from docs.layouts import analyses, benchmarks, extensions, paper

DOCS = Path(__file__).parent
_PLACE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


@cache
def tables() -> dict[str, pd.DataFrame]:
    pages = analyses, benchmarks, extensions, paper
    return {name: table for page in pages for name, table in page.tables().items()}


def markdown(table: pd.DataFrame) -> str:
    def line(cells: object) -> str:
        return "| " + " | ".join(str(cell).strip() for cell in cells) + " |\n"

    rows = table.fillna("").itertuples(index=False)
    return line(table.columns) + "|---" * table.shape[1] + "|\n" + "".join(map(line, rows))


def filled(page: str) -> str:
    return _PLACE.sub(lambda at: f"{at[1]}\n{markdown(tables()[at[2]])}\n{at[3]}", page)


def placed(page: str) -> list[str]:
    return [name for _, name, _ in _PLACE.findall(page)]


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(filled(path.read_text("utf-8")), "utf-8")
    paper.prediction_error_figure().savefig(DOCS / "_static/prediction_error.png", dpi=100)
