import pytest

import sdlearn
from tests.storage.fixtures import every_kind


@pytest.fixture(scope="session")
def kinds():
    return every_kind()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.sdl"


@pytest.fixture
def reloaded(path):
    def save_and_load(results, **options):
        results.save(path, **options)
        return sdlearn.load(path)

    return save_and_load
