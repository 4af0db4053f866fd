"""Medium privacy, which the paper analyses but does not simulate."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import flower_cp as cp
from simulations.common.collect import Scheme
from simulations.common.markdown import Table
from simulations.common.populations import ramp
from simulations.common.run import Run
from simulations.common.scores import l1, mean
from simulations.paper.plots import Panel, draw

# The paper's regime is e^epsilon up to the sparsity. Equal shares would favour the
# default decoder, and hide the differences between mechanisms.
_SHAPE = ramp(64)
_FIXED_EPSILON = 4.0


def experiment(run: Run) -> Iterator[Table]:
    size, users, runs = run.pick((10**5, 500_000, 10), (10**4, 100_000, 1))
    epsilons = run.pick([1.0, 2.0, 3.0, 4.0, 5.0, 6.0], [2.0, 4.0])
    budgets = run.pick([1, 2, 3, 4, 5, 6, 7, 8], [1, 4])

    def curves(settings: Sequence[tuple[float, int | None]]) -> dict[str, list[float]]:
        points = [_errors(run, size, users, runs, *setting) for setting in settings]
        return {name: [point[name] for point in points] for name in points[0]}

    panels = [
        Panel(
            "No limit on bits",
            "epsilon",
            epsilons,
            curves([(epsilon, None) for epsilon in epsilons]),
        ),
        Panel(
            f"Epsilon {_FIXED_EPSILON:g}",
            "bit budget",
            budgets,
            curves([(_FIXED_EPSILON, bits) for bits in budgets]),
        ),
    ]
    setting = f"{_SHAPE.name}, k = {size:,}, n = {users:,}"
    draw(panels, setting, run.output / "medium-privacy.png")
    for panel in panels:
        yield Table(
            f"Medium privacy: error against {panel.axis}",
            f"{panel.title}. Mean l1 error of {runs} runs: {setting}.",
            panel.rows(),
            [panel.axis.capitalize(), *(f"{point:g}" for point in panel.points)],
        )


def _errors(
    run: Run, size: int, users: int, runs: int, epsilon: float, bits: int | None
) -> dict[str, float]:
    errors = defaultdict(list)
    for rng in run.trials(f"epsilon {epsilon:g}, {bits or 'any'} bits", runs):
        population = _SHAPE.place(size, rng)
        items, truth = population.draw(users, rng), population.dense()
        for name in ("multi-bit", "one-bit", "recursive"):
            sketch = Scheme(name, bits).collect(items, size, epsilon, rng)
            errors[f"{name} CP"].append(l1(cp.decode(sketch).to_dense(), truth))
            if name == "recursive":
                told = cp.decode(sketch, "hihtp", _SHAPE.sparsity).to_dense()
                errors["recursive CP, HiHTP told s"].append(l1(told, truth))
    return {name: mean(values) for name, values in errors.items()}
