import json
import sys
from dataclasses import dataclass

import pytest

from flower_cp.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def record(self):
        (only,) = self.records
        return only

    @property
    def shares(self):
        return {row["item"]: row["frequency"] for row in self.record["items"]}


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path, restored_log_levels):
    """Run a command line in a folder of its own. Extra arguments may hold spaces."""

    def run(command, *extra):
        monkeypatch.setattr(
            sys, "argv", ["flower-cp", *command.split(), *map(str, extra)]
        )
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines), "utf-8")

    return write
