import re

import pytest

from tests import readme


def coefficients(summary):
    rows = re.findall(r"^(\w+) +(-?[\d.]+) +([\d.]+) +-?[\d.]+ ", summary, re.MULTILINE)
    return {term: (float(coef), float(error)) for term, coef, error in rows}


def test_the_example_prints_what_the_readme_shows(capsys):
    """Up to a tolerance, as the forests' random numbers differ between XGBoost versions."""
    readme.run_example()
    printed, shown = capsys.readouterr().out, readme.block("text")
    assert printed.splitlines()[:8] == shown.splitlines()[:8]
    assert len(coefficients(shown)) == 4
    assert coefficients(printed).keys() == coefficients(shown).keys()
    for term, (coef, error) in coefficients(shown).items():
        assert coefficients(printed)[term] == pytest.approx((coef, error), abs=0.2 * error)


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"<((?:docs|notebooks)[^>]*)>`_", readme.README.read_text("utf-8"))
    assert targets
    assert [one for one in targets if not (readme.README.parent / one).exists()] == []
