"""The costs of running under Flower: nodes, rounds and imports."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import flower_cp as cp
from flower_cp.strategy import CPStrategy, MonitorStrategy
from simulations.common.federation import grid_of
from simulations.common.markdown import Row, Table, judge
from simulations.common.populations import uniform
from simulations.common.run import Run, generator, progress, seed_from
from simulations.speed.meters import in_fresh_process, peak_megabytes, timed

_SHAPE, _EPSILON = uniform(10), 2.0
_MONITOR_SIZE, _MONITOR_USERS = 10**4, 10**4


def one_user_nodes(run: Run) -> Iterator[Table]:
    size, counts = run.pick((10**6, [10**4, 10**5]), (10**4, [100, 1000]))
    rows: list[Row] = []
    each = []
    for nodes in counts:
        progress(f"{nodes:,} nodes")
        seconds, peak = in_fresh_process(partial(_round_seconds, size, nodes))
        each.append(seconds / nodes * 1e3)
        rows += [
            [f"{nodes:,} nodes", f"{seconds:.1f} s, {peak:,.0f} MB"],
            [f"{nodes:,} nodes: a node", *judge(each[-1], "{:.2f} ms", most=1.25)],
        ]
    growth = judge(each[1] / each[0], "{:.2f}", most=1.25)
    yield Table(
        "One-user nodes through LocalGrid",
        f"One round of `CPStrategy` with k = {size:,}, decoding included.",
        [*rows, ["Ratio of the times a node", *growth]],
    )


def monitor_memory(run: Run) -> Iterator[Table]:
    rounds = run.pick(1000, 20)
    progress(f"Monitoring for {rounds:,} rounds")
    peaks, _ = in_fresh_process(partial(_monitor_peaks, rounds))
    early, late = peaks[rounds // 10 - 1], peaks[-1]
    yield Table(
        "The monitor's memory",
        f"k = {_MONITOR_SIZE:,} and {_MONITOR_USERS:,} users a round. The peak is that "
        "of a fresh process, which holds the one node too.",
        [
            [f"After {rounds // 10:,} rounds", f"{early:.0f} MB"],
            [f"After {rounds:,} rounds", f"{late:.0f} MB"],
            ["Ratio", *judge(late / early, "{:.2f}", most=1.1)],
        ],
    )


def import_time(run: Run) -> Iterator[Table]:
    repeats = run.pick(11, 1)
    modules = "flwr.clientapp", "flower_cp.client"
    with tempfile.TemporaryDirectory() as cache:
        # The first turn only compiles bytecode. Turns spread any drift over both.
        pairs = [
            [_import_seconds(module, cache) for module in modules]
            for _ in run.trials("Imports", repeats + 1)
        ][1:]
    theirs, ours = map(statistics.median, zip(*pairs, strict=True))
    yield Table(
        "Importing the client",
        f"The median of {repeats} fresh interpreters, their own start-up left out.",
        [
            ["`flwr.clientapp`", f"{theirs * 1e3:.0f} ms"],
            ["`flower_cp.client`, which imports it", f"{ours * 1e3:.0f} ms"],
            ["Ratio", *judge(ours / theirs, "{:.2f}", most=1.3)],
        ],
    )


def _round_seconds(size: int, nodes: int) -> float:
    rng = generator("nodes")
    items = _SHAPE.place(size, rng).draw(nodes, rng)
    strategy = CPStrategy(cp.Integers(size), _EPSILON, seed=seed_from(rng))
    seconds, _ = timed(lambda: strategy.start(grid_of(lambda _: items, nodes, None)))
    assert strategy.estimate is not None
    assert strategy.estimate.users == nodes
    return seconds


def _monitor_peaks(rounds: int) -> list[float]:
    rng = generator("monitor")
    items = _SHAPE.place(_MONITOR_SIZE, rng).draw(_MONITOR_USERS, rng)
    peaks: list[float] = []
    MonitorStrategy(
        cp.Integers(_MONITOR_SIZE),
        _EPSILON,
        on_round=lambda _: peaks.append(peak_megabytes()),
        seed=seed_from(rng),
    ).start(grid_of(lambda _: items, 1, rng), num_rounds=rounds)
    assert len(peaks) == rounds
    return peaks


def _import_seconds(module: str, cache: str) -> float:
    code = (
        "from time import perf_counter as now\n"
        f"started = now()\nimport {module}\nprint(now() - started)"
    )
    caching = {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", code]
    return float(subprocess.check_output(command, env=os.environ | caching))
