import pytest

from tests.stored_figures import CASES, assert_unchanged


@pytest.mark.parametrize("name", CASES["inference"])
def test_a_fit_that_learns_no_nuisance_keeps_its_numbers(name):
    assert_unchanged("inference", name)
