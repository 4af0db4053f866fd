"""The monitor's alerts, on data that stays and data that jumps."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import flower_cp as cp
from flower_cp.strategy import MonitorStrategy
from simulations.common.federation import grid_of
from simulations.common.markdown import Table, judge
from simulations.common.populations import Items
from simulations.common.run import Run, seed_from
from simulations.common.scores import mean, recall

_USERS, _EPSILON = 50_000, 2.0
_THRESHOLD, _WINDOW = 0.03, 6
_FAINT, _JUMP = 0.012, 0.05
#: The shares of items 0, 1, 2 and so on. Everyone else holds an item at random.
_STEADY = [_FAINT, 0.2, 0.1, 0.05, *[_THRESHOLD] * 5]
_JUMPER, _CALM_ROUNDS = len(_STEADY), 3


def alerts(run: Run) -> Iterator[Table]:
    size = run.pick(10**6, 10**4)
    monitors, rounds, jumps = run.pick((6, 25, 20), (1, 8, 1))
    steady = [
        result
        for rng in run.trials("Unchanging data", monitors)
        for result in _steady(size, rounds, rng)
    ]
    full = [result for result in steady if result["round"] >= _WINDOW]
    noisy = mean([bool(result["alerts"]) for result in steady])
    alone = mean([recall(_items(result["items"]), [0]) for result in full])
    pooled = mean([recall(_items(result["window"]["items"]), [0]) for result in full])
    flagged = mean([_flags_jump(size, rng) for rng in run.trials("A jump", jumps)])
    yield Table(
        "The monitor",
        f"{_USERS:,} users a round, epsilon {_EPSILON:g}, k = {size:,}, a window of "
        f"{_WINDOW} rounds. Five items sit on the threshold of {_THRESHOLD:.0%}.",
        [
            [
                f"Rounds with any alert, of {len(steady)} on unchanging data",
                *judge(noisy, "{:.1%}", most=0.05),
            ],
            [
                f"Jumps from 0 to {_JUMP:.0%} flagged in their round, of {jumps}",
                *judge(flagged, "{:.0%}", least=0.95),
            ],
            [f"A share of {_FAINT:.1%} found by one round", f"{alone:.0%}"],
            ["The same, by a full window", *judge(pooled, "{:.0%}", least=0.9)],
        ],
    )


def _steady(size: int, rounds: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    items = _users(_STEADY, size, rng)
    return _watch(lambda _: items, size, rounds, rng)


def _flags_jump(size: int, rng: np.random.Generator) -> bool:
    before, after = _users(_STEADY, size, rng), _users([*_STEADY, _JUMP], size, rng)
    results = _watch(
        lambda period: before if period < _CALM_ROUNDS else after,
        size,
        _CALM_ROUNDS + 1,
        rng,
    )
    upward = [a for a in results[-1]["alerts"] if a["kind"] in ("entered", "rose")]
    return _JUMPER in _items(upward)


def _users(shares: list[float], size: int, rng: np.random.Generator) -> Items:
    counts = [round(share * _USERS) for share in shares]
    others = rng.integers(_JUMPER + 1, size, _USERS - sum(counts))
    return np.concatenate([np.repeat(np.arange(len(counts)), counts), others])


def _watch(
    items_in: Callable[[int], Items], size: int, rounds: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    results: list[dict[str, Any]] = []
    MonitorStrategy(
        cp.Integers(size),
        _EPSILON,
        threshold=_THRESHOLD,
        window=_WINDOW,
        on_round=results.append,
        seed=seed_from(rng),
    ).start(grid_of(items_in, 5, rng), num_rounds=rounds)
    assert len(results) == rounds
    return results


def _items(entries: list[dict[str, Any]]) -> list[int]:
    return [entry["item"] for entry in entries]
