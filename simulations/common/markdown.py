"""Markdown tables that hold measurements against their targets."""

from collections.abc import Sequence
from dataclasses import dataclass

#: The headings of the cells that ``judge`` returns.
VERDICT = ("Measured", "Target", "Result")
Row = Sequence[str]


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    rows: Sequence[Row]
    header: Row = ("Figure", *VERDICT)

    def __str__(self) -> str:
        width = len(self.header)
        lines = [
            "| " + " | ".join([*row, *[""] * (width - len(row))]) + " |"
            for row in (self.header, ["---"] * width, *self.rows)
        ]
        return "\n".join([f"### {self.title}", "", self.note, "", *lines])


def judge(
    value: float, form: str, *, least: float | None = None, most: float | None = None
) -> Row:
    """Return the value in the format ``form``, its target, and "met" or "missed"."""
    # Written so that NaN, which stands for a failed measurement, misses.
    met = (least is None or value >= least) and (most is None or value <= most)
    if least is not None and most is not None:
        target = f"{form.format(least)} to {form.format(most)}"
    else:
        target = f"≥ {form.format(least)}" if most is None else f"≤ {form.format(most)}"
    return form.format(value), target, "met" if met else "**missed**"
