"""The ready-made apps on LocalGrid, whose nodes count as deployed."""

import json
import tomllib

import pytest
from flwr.app import Context, RecordDict

from clients.app import app as client_app
from flower_cp.simulation import LocalGrid
from strategies.app import app as server_app
from tests.apps.flower import ROOT

DEFAULTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"][
    "config"
]


@pytest.fixture
def run(tmp_path):
    data, output = tmp_path / "data.csv", tmp_path / "result.json"
    data.write_text(f"day,code,n\n1,old,9\n2,up,6000\n2,7,3000\n2,{'x' * 5000},1000\n")
    (tmp_path / "list.txt").write_text("up\n7\nold\n")
    own = {
        "data": str(data),
        "column": "code",
        "count-column": "n",
        "time-column": "day",
    }

    def run(config, node_config=own):
        config = DEFAULTS | {"output": str(output), "epsilon": 4} | config
        grid = LocalGrid(
            client_app, 10, node_config=lambda _: node_config, run_config=config
        )
        server_app(grid, Context(1, 1, {}, RecordDict(), config))
        return [json.loads(line) for line in output.read_text().splitlines()]

    return run


@pytest.mark.parametrize(
    ("config", "results", "expected"),
    [
        (
            {"candidates": "list.txt", "mechanism": "one-bit", "rounds": 2},
            1,
            {"up": 0.6, "7": 0.3},
        ),
        (
            {"candidates": "list.txt", "hashed": True, "max-bits": 2},
            1,
            {"up": 0.6, "7": 0.3},
        ),
        ({"domain-size": 100}, 1, {7: 0.3}),
        ({"task": "discover", "max-bytes": 4}, 1, {"up": 0.6, "7": 0.3}),
        (
            {"task": "monitor", "candidates": "list.txt", "rounds": 9, "budget": 8},
            2,
            {"up": 0.6, "7": 0.3},
        ),
        (
            {"task": "monitor", "open-text": True, "max-bytes": 4},
            1,
            {"up": 0.6, "7": 0.3},
        ),
    ],
)
def test_each_task_reads_the_nodes_latest_period(
    run, tmp_path, monkeypatch, config, results, expected
):
    monkeypatch.chdir(tmp_path)
    published = run(config)
    assert len(published) == results
    assert published[-1]["participation"] == {"answered": 10}
    found = {
        row["item"]: row["frequency"]
        for row in published[-1]["items"]
        if row["frequency"] > 0.1
    }
    # These nodes cannot be seeded. No standard error here is above 0.008.
    assert found == pytest.approx(expected, abs=0.045)


def test_a_deployed_node_never_reads_the_file_in_the_run_config(run, tmp_path, caplog):
    with pytest.raises(ValueError, match="No users answered"):
        run({"data": str(tmp_path / "list.txt")}, node_config={})
    assert "refused-no-data" in caplog.text


def test_the_run_config_cannot_raise_a_deployed_nodes_cap(run, caplog):
    with pytest.raises(ValueError, match="No users answered"):
        run({"epsilon": 8, "max-epsilon": 8})
    assert "refused-epsilon-cap" in caplog.text


@pytest.mark.parametrize(
    "config", [{"task": "train"}, {"epsilon": 0}, {"mechanism": "best"}]
)
def test_a_bad_setting_is_named(run, config):
    with pytest.raises(ValueError, match=next(iter(config))):
        run(config)
