import os
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import sdlearn
from tests.trials import make_trial

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture
def three_arms():
    return make_trial(360, "abc")


@pytest.fixture(scope="session")
def actg175():
    if not Path(os.environ.get("SDLEARN_DATA", "."), "ACTG175.txt").is_file():
        pytest.skip("set SDLEARN_DATA to the folder that holds ACTG175.txt")
    return sdlearn.datasets.fetch_actg175()


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
