"""Run the manual's examples: ``python -m docs.outputs``. With ``--write``, put their output in.

A page's ``python`` blocks run in order. What each prints, returns or draws stands after it, between
``<!-- output -->`` and ``<!-- end output -->``, so that a repository browser shows it too. A
``py`` block is only shown.
"""

from __future__ import annotations

import ast
import io
import re
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).parent
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?P<output>\n<!-- output -->\n.*?<!-- end output -->\n)?",
    re.DOTALL | re.MULTILINE,
)


def _run(code: str, names: dict[str, Any]) -> str:
    """What it prints, and the value of its last line unless that is a figure."""
    tree, printed = ast.parse(code), io.StringIO()
    last = tree.body[-1]
    if isinstance(last, ast.Expr):
        tree.body[-1] = ast.parse(
            f"_ = {ast.unparse(last)}\nif _ is not None and not hasattr(_, 'savefig'): print(_)"
        )
    with (
        redirect_stdout(printed),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        exec(ast.unparse(tree), names)
    return printed.getvalue().rstrip()


def with_outputs(page: Path, *, write: bool) -> str:
    names: dict[str, Any] = {}
    figures: list[str] = []

    def run(example: re.Match[str]) -> str:
        text = _run(example["code"], names)
        parts = [f"```text\n{text}\n```"] if text else []
        for number in plt.get_fignums():
            figures.append(f"_static/pages/{page.stem}_{len(figures) + 1}.png")
            plt.figure(number).savefig(DOCS / figures[-1] if write else io.BytesIO(), dpi=80)
            parts.append(f"![The figure that this code draws]({figures[-1]})")
        plt.close("all")
        output = (
            "\n\n".join(["\n<!-- output -->", *parts, "<!-- end output -->\n"]) if parts else ""
        )
        return f"```python\n{example['code']}```\n{output}"

    return EXAMPLE.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")  # the summaries repeat them as notes
    write, chosen = "--write" in sys.argv, [one for one in sys.argv[1:] if one != "--write"]
    for path in [DOCS / f"{name}.md" for name in chosen] or sorted(DOCS.glob("*.md")):
        filled = with_outputs(path, write=write)
        if write:
            path.write_text(filled, "utf-8")
