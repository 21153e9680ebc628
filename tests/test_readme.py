import re

import pytest

from tests import readme


def test_the_example_prints_what_the_readme_shows(capsys):
    """Up to a tolerance, as the forests' random numbers differ between XGBoost versions."""
    readme.run_example()
    texts, number = (capsys.readouterr().out, readme.block("text")), r"-?\d+\.\d+"
    printed, shown = (re.sub(number, "", text).split() for text in texts)
    assert printed == shown
    printed, shown = (list(map(float, re.findall(number, text))) for text in texts)
    assert len(shown) == 7 and printed == pytest.approx(shown, abs=0.06)


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"<((?:docs|notebooks)[^>]*)>`_", readme.README.read_text("utf-8"))
    assert targets
    assert [one for one in targets if not (readme.README.parent / one).exists()] == []
