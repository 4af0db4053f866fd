import logging
import os
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def ledger(tmp_path):
    # Thousands of commits would each wait for a disk.
    parent = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tmp_path
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        yield Path(folder, "ledger.db")


@pytest.fixture(params=["no ledger", "ledger"])
def either_ledger(request, ledger):
    return ledger if request.param == "ledger" else None


@pytest.fixture
def clock(monkeypatch):
    controlled = SimpleNamespace(now=1.8e9)
    monkeypatch.setattr(time, "time", lambda: controlled.now)
    return controlled


@pytest.fixture
def log(caplog):
    """Everything that the node's operator could see."""
    caplog.set_level(logging.DEBUG, "flwr.flower_cp.node")
    return caplog
