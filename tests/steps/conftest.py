import pytest

from tests.steps.quick import hurry


@pytest.fixture
def quickly(monkeypatch):
    hurry(monkeypatch)
