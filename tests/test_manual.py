import re

import pytest

from docs import figures

PAGES = {path.name: path.read_text("utf-8") for path in figures.DOCS.glob("*.md")}


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if figures.placed(page)])
def test_tables_match_the_benchmarks_results(name):
    assert figures.filled(PAGES[name]) == PAGES[name], "Run python -m docs.figures"


def test_every_table_stands_once():
    placed = [table for page in PAGES.values() for table in figures.placed(page)]
    assert sorted(placed) == sorted(figures.tables())


def test_links_work_in_a_clone():
    targets = {one for page in PAGES.values() for one in re.findall(r"\]\(([\w./]+)[#)]", page)}
    assert "method.md" in targets
    missing = [one for one in targets if "_generated" in one or not (figures.DOCS / one).exists()]
    assert missing == []
