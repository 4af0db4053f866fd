import json
from pathlib import Path

import numpy as np
import pytest

import flower_cp as cp
from flower_cp.cli.saved import load_results

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", ["result-v1.json", "result-v1.jsonl"])
def test_released_results_open_whole(cli, name):
    saved = [json.loads(line) for line in (FIXTURES / name).read_text().splitlines()]
    assert load_results(str(FIXTURES / name)) == saved
    assert cli("report", FIXTURES / name).status == 0
    assert saved[-1]["items"][0]["item"] in Path("report.html").read_text()


def test_a_result_may_be_indented_and_in_utf_16(tmp_path):
    saved = json.loads((FIXTURES / "result-v1.json").read_text())
    (tmp_path / "a.json").write_text(json.dumps(saved, indent=2), "utf-16")
    assert load_results(str(tmp_path / "a.json")) == [saved]


def test_an_estimate_decoded_without_flower_has_a_report_too(cli):
    mechanism = cp.OneBitCP(100, 2.0, seed=1)
    reports = mechanism.privatize(np.full(5000, 42), rng=np.random.default_rng(1))
    cp.decode(mechanism.aggregate(reports)).save("a.json")
    assert cli("report a.json").status == 0
    assert "Each answer cost its user epsilon 2" in Path("report.html").read_text()
