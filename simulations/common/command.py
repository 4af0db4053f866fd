"""The command line of a benchmark."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path

from simulations.common.markdown import Table
from simulations.common.run import SEED, Run, progress

Section = Callable[[Run], Iterable[Table]]
_OUTPUT = Path(__file__).parents[1] / "output"


def main(name: str, sections: Mapping[str, Section]) -> None:
    """Run the sections asked for, then print and save their tables."""
    parser = argparse.ArgumentParser(
        f"python -m simulations.{name}",
        description="Prints Markdown tables. docs/benchmarks.md gives the method.",
    )
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to check that it runs"
    )
    parser.add_argument("--only", choices=list(sections), help="run one section")
    parser.add_argument(
        "--output", type=Path, default=_OUTPUT, help="the folder for tables and plots"
    )
    options = parser.parse_args()
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use --output {options.output}: {error.strerror}")
    run = Run(options.quick, options.output)
    saved = run.output / ("-".join(filter(None, [name, options.only])) + ".md")
    with saved.open("w", encoding="utf-8") as file:

        def emit(text: str) -> None:
            print(text, end="\n\n", flush=True)
            print(text, end="\n\n", flush=True, file=file)

        emit(_conditions(run))
        for title in [options.only] if options.only else sections:
            started = time.perf_counter()
            for table in sections[title](run):
                emit(str(table))
            progress(f"{title}: done in {time.perf_counter() - started:.1f} s")
    progress(f"Saved {saved}")


def _conditions(run: Run) -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "flwr"))
    warning = " **Quick run: its sizes are too small to judge the targets.**"
    return (
        f"Seed {SEED}. {platform.system()} on {platform.machine()}, "
        f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}."
        + warning
        * run.quick
    )
