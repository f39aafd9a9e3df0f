import pytest

from tests.compute.country import Country, lower_limits


@pytest.fixture
def country(tmp_path):
    return Country(tmp_path)


@pytest.fixture
def tiled(monkeypatch):
    lower_limits(monkeypatch)
