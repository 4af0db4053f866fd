"""`flwr run .` on Flower's simulation engine.

Its nodes take their noise from the operating system and cannot be seeded, so the
tolerances here are over five standard errors.
"""

import pandas as pd
import pytest

from simulations.common.realdata import flights_path

pytestmark = pytest.mark.xdist_group("flower")


def nodes(count):
    return "--federation-config", f"num-supernodes={count} client-resources-num-cpus=1"


def test_the_ten_commonest_airports_are_within_0_008(flower):
    output = flower.folder / "result.json"
    config = {"data": flights_path(), "column": "dest", "epsilon": 2, "rounds": 2}
    run = flower.run(config | {"output": output, "min-nodes": 20}, *nodes(20))
    (result,) = flower.finish(run, output)

    truth = pd.read_csv(flights_path(), usecols=["dest"]).dest.value_counts(
        normalize=True
    )
    found = {row["item"]: row["frequency"] for row in result["items"]}
    assert result["users"] == 336_776
    assert result["participation"] == {"answered": 20}
    for airport, share in truth.head(10).items():
        assert found[airport] == pytest.approx(share, abs=0.008)
    assert "needs a public list" in flower.log("run")
