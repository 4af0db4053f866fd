"""Panels of error curves, and the same numbers as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from simulations.common.markdown import Row

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#CC79A7")
_MARKERS = "osD^v<>"


@dataclass(frozen=True)
class Panel:
    title: str
    axis: str
    points: Sequence[float]
    #: Each method's mean l1 error at the points.
    curves: Mapping[str, Sequence[float]]
    logarithmic: bool = False

    def rows(self) -> list[Row]:
        return [
            [name, *(f"{error:.3f}" for error in errors)]
            for name, errors in self.curves.items()
        ]


def draw(panels: Sequence[Panel], title: str, path: Path) -> None:
    """Save the panels, two to a row, with one legend."""
    rows = len(panels) // 2
    figure = Figure(figsize=(8, 2.7 * rows + 1), dpi=100, layout="constrained")
    figure.suptitle(title)
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(rows, 2, place + 1)
        for order, (name, errors) in enumerate(panel.curves.items()):
            axes.plot(
                panel.points,
                errors,
                label=name,
                color=_COLOURS[order],
                marker=_MARKERS[order],
                markersize=4,
                linewidth=1.2 if order else 2.2,
                zorder=2 if order else 3,
            )
        axes.set(title=panel.title, xlabel=panel.axis, ylabel="mean l1 error")
        axes.set(xscale="log" if panel.logarithmic else "linear", yscale="log")
        axes.set_xticks(panel.points, [f"{point:,g}" for point in panel.points])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        fontsize=8,
        frameon=False,
    )
    figure.savefig(path)
