import re

import pytest

from docs.layouts.benchmarks import headlines
from tests import readme


def test_the_example_prints_what_the_readme_shows(capsys):
    """Up to a tolerance, as the forests' random numbers differ between XGBoost versions."""
    readme.run_example()
    texts = capsys.readouterr().out, readme.block("text")
    printed, shown = (re.findall(r"^\w[\w ]*:", text, re.MULTILINE) for text in texts)
    assert printed == shown
    tables = (text[text.index("Intercept") :] for text in texts)
    printed, shown = (list(map(float, re.findall(r"-?\d+\.\d+", one))) for one in tables)
    assert len(shown) == 12 and printed == pytest.approx(shown, abs=0.06, rel=0.1)


@pytest.mark.parametrize("phrase", headlines())
def test_the_headline_figures_are_the_benchmarks(phrase):
    assert phrase in " ".join(readme.README.read_text("utf-8").split())


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"<((?:docs|notebooks)[^>]*)>`_", readme.README.read_text("utf-8"))
    assert targets
    assert [one for one in targets if not (readme.README.parent / one).exists()] == []
