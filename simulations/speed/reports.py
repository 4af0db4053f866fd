"""Privatizing and aggregating, with noise from the operating system."""

from collections.abc import Iterator
from functools import partial

import flower_cp as cp
from flower_cp.mechanisms.mechanism import Mechanism
from simulations.common import peers
from simulations.common.collect import DEFAULT, Scheme
from simulations.common.markdown import Row, Table, judge
from simulations.common.populations import Items, Shares, uniform
from simulations.common.run import Run, generator, progress
from simulations.common.scores import l1
from simulations.speed.meters import in_fresh_process, timed

_SHAPE = uniform(25)
_SIZE = 10**6
_SCHEMES = [
    ("one-bit", 1.0),
    ("symmetric", 1.0),
    ("multi-bit", 1.0),
    ("multi-bit", 4.0),
    ("recursive", 4.0),
]


def throughput(run: Run) -> Iterator[Table]:
    users, repeats = run.pick((2_000_000, 7), (100_000, 1))
    rng, rows = generator("throughput"), []
    items = _SHAPE.place(_SIZE, rng).draw(users, rng)
    for name, epsilon in _SCHEMES:
        progress(f"Throughput of {name}")
        mechanism = Scheme(name).build(_SIZE, epsilon, rng)
        seconds, _ = timed(partial(_sketch, mechanism, items), repeats)
        label = f"{name}, epsilon {epsilon:g}, {mechanism.bits}-bit reports"
        rows.append([label, *judge(users / seconds / 1e6, "{:.1f} million", least=5)])
    yield Table(
        "Reports a second",
        f"{users:,} items among {_SIZE:,}, assigned to groups, privatized with the "
        "operating system's entropy and aggregated.",
        rows,
    )


def against_the_peer(run: Run) -> Iterator[Table]:
    size, users, repeats = run.pick((_SIZE, 10**5, 3), (10**4, 10**4, 1))
    rng, epsilon = generator("end to end"), 1.0
    population = _SHAPE.place(size, rng)
    items = population.draw(users, rng)

    def estimate() -> Shares:
        return cp.decode(_sketch(DEFAULT.build(size, epsilon, rng), items)).to_dense()

    def outcome(seconds: float, guess: Shares) -> str:
        return f"{seconds * 1e3:,.0f} ms, l1 error {l1(guess, population.dense()):.3f}"

    progress("From items to estimate")
    ours, guess = timed(estimate, 3 * repeats)
    rows: list[Row] = [["flower-cp", outcome(ours, guess)]]
    if peers.available():
        work = partial(peers.hadamard_response, items, size, epsilon, rng)
        theirs, guess = timed(work, repeats)
        rows += [
            ["pure-ldp's Hadamard response", outcome(theirs, guess)],
            ["Speed-up", *judge(theirs / ours, "{:.0f}x", least=75)],
        ]
    else:
        rows.append(peers.skipped("Speed-up on pure-ldp"))
    yield Table(
        "From items to estimate",
        f"{_SHAPE.name}, k = {size:,}, n = {users:,}, epsilon {epsilon:g}. Both sides "
        "set up, privatize, aggregate and return all k shares.",
        rows,
    )


def stream(run: Run) -> Iterator[Table]:
    batch = run.pick(10**6, 10**4)
    rows: list[Row] = []
    peaks = []
    for batches in 10, 100:
        progress(f"Streaming {batch * batches:,} reports")
        seconds, peak = in_fresh_process(partial(_stream, batch, batches))
        rows.append([f"{batch * batches:,} reports", f"{seconds:.1f} s, {peak:.0f} MB"])
        peaks.append(peak)
    rows.append(["Ratio of the peaks", *judge(peaks[1] / peaks[0], "{:.2f}", most=1.1)])
    yield Table(
        "Streaming",
        f"Batches of {batch:,} are drawn, privatized and added to one sketch, which is "
        "then decoded, in a fresh process.",
        rows,
    )


def _stream(batch: int, batches: int) -> float:
    rng = generator("stream")
    population, mechanism = _SHAPE.place(_SIZE, rng), DEFAULT.build(_SIZE, 1.0, rng)
    sketches = (_sketch(mechanism, population.draw(batch, rng)) for _ in range(batches))
    seconds, estimate = timed(partial(cp.decode, sketches))
    assert estimate.users == batch * batches
    return seconds


def _sketch(mechanism: Mechanism, items: Items) -> cp.Sketch:
    return mechanism.aggregate(mechanism.privatize(items))
