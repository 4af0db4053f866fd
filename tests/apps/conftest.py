import pytest

from tests.apps.flower import Flower


@pytest.fixture
def flower(tmp_path):
    processes = Flower(tmp_path)
    yield processes
    processes.stop()
