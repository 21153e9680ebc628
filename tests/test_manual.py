import json
import re

import pandas as pd
import pytest

from docs import figures, outputs
from docs.layouts.cells import RESULTS

PAGES = {path.name: path.read_text("utf-8") for path in figures.DOCS.glob("*.md")}


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if figures.placed(page)])
def test_tables_match_the_benchmarks_results(name):
    assert figures.filled(PAGES[name]) == PAGES[name], "Run python -m docs.figures"


def test_every_table_stands_once():
    placed = [table for page in PAGES.values() for table in figures.placed(page)]
    assert sorted(placed) == sorted(figures.tables())


def test_every_result_names_the_commit_that_made_it():
    commits = pd.concat(pd.read_csv(path, dtype=str).commit for path in RESULTS.glob("*.csv"))
    assert commits.str.fullmatch("[0-9a-f]{7}", na=False).all()


def test_links_work_in_a_clone():
    targets = {one for page in PAGES.values() for one in re.findall(r"\]\(([\w./]+)[#)]", page)}
    assert "method.md" in targets
    missing = [one for one in targets if "_generated" in one or not (figures.DOCS / one).exists()]
    assert missing == []


def draws(code):
    return bool(re.search(r"\.plot\w*\(", code))


def test_every_example_that_prints_or_plots_shows_it():
    examples = [one for page in PAGES.values() for one in outputs.EXAMPLE.finditer(page)]
    assert len(examples) > 40
    for example in examples:
        code, shown = example["code"], example["output"] or ""
        assert "![" in shown or not draws(code), code
        prints = "write_report(" not in code and re.search(r"print\(|\.summary\w*\(", code)
        assert "```text" in shown or not prints, code


@pytest.mark.parametrize(
    "path", sorted(figures.DOCS.parent.glob("notebooks/*.ipynb")), ids=lambda one: one.stem
)
def test_a_notebooks_cell_that_plots_has_an_image(path):
    cells = [
        one
        for one in json.loads(path.read_text("utf-8"))["cells"]
        if one["cell_type"] == "code" and draws("".join(one["source"]))
    ]
    assert cells
    for cell in cells:
        assert any("image/png" in one.get("data", ()) for one in cell["outputs"]), cell["source"]
