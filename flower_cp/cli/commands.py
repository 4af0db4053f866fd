"""The commands and their help. Each imports its work late, so --help is instant."""

from typing import Annotated

import typer

from flower_cp import __version__
from flower_cp.cli import options
from flower_cp.cli.options import grouped, option
from flower_cp.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"flower-cp {__version__}")
        raise typer.Exit


@app.callback(
    epilog="Example: flower-cp simulate flights.csv --column dest --epsilon 2"
)
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Show the version.", callback=_show_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Find the common items among many users, under local differential privacy."""


@app.command(epilog="Example: flower-cp simulate flights.csv --column dest --epsilon 2")
@grouped
def simulate(
    *,
    file: Annotated[
        str | None,
        typer.Argument(
            help="Users' items, a row each; without it, a built-in example."
        ),
    ] = None,
    run: options.Run,
    rounds: Annotated[
        int, option("The rounds that the nodes are spread over.", metavar="R")
    ] = 1,
    columns: options.Columns,
    domain: options.DomainOptions,
    output: options.Output,
) -> None:
    """Estimate a file's distribution privately, and show it beside the truth.

    FILE has a row for each user: CSV, TSV, JSON Lines, Parquet or a plain list, or -
    for standard input. Without it, a built-in example runs.
    """
    from flower_cp.cli import collect

    collect.simulate(file, run, rounds, columns, domain, output)


@app.command(
    epilog="Example: flower-cp monitor flights.csv --column dest --time-column month"
)
@grouped
def monitor(
    *,
    file: options.File,
    run: options.Run,
    watch: options.Watch,
    open_text: Annotated[
        bool, option("Discover the items in every round.", "--open-text")
    ] = False,
    max_bytes: options.MaxBytes = 64,
    ids: options.Ids = False,
    columns: options.Columns,
    times: options.Times,
    domain: options.DomainOptions,
    output: options.Output,
) -> None:
    """Follow the common items period by period, with alerts when they change."""
    from flower_cp.cli import watch as watching

    if ids and not open_text:
        raise InputError("--ids is for discovering items: add --open-text.")
    spelling = (max_bytes, ids) if open_text else None
    watching.monitor(file, run, watch, spelling, columns, times, domain, output)


@app.command(
    epilog="Example: flower-cp discover searches.csv --column query --epsilon 4"
)
@grouped
def discover(
    *,
    file: options.File,
    run: options.Run,
    max_bytes: options.MaxBytes = 64,
    ids: options.Ids = False,
    columns: options.Columns,
    output: options.Output,
) -> None:
    """Find the common strings with no list of candidates."""
    from flower_cp.cli import collect

    collect.discover(file, run, max_bytes, ids, columns, output)


@app.command(
    epilog="Example: flower-cp plan --domain-size 1000000 --epsilon 2 --users 50000"
)
def plan(
    domain_size: Annotated[int, option("The number of possible items.", metavar="K")],
    epsilon: options.Epsilon = 2.0,
    users: Annotated[
        int | None, option("The users who will answer.", metavar="N")
    ] = None,
    share: Annotated[
        float | None, option("Or: the share to detect, such as 0.01.", metavar="P")
    ] = None,
    mechanism: options.MechanismName = "auto",
    max_bits: options.MaxBits = None,
    false_discovery_rate: options.Rate = 0.05,
    as_json: options.Json = False,
) -> None:
    """Predict the error, or the users needed, before any privacy is spent."""
    from flower_cp.cli import planning

    planning.show_plan(
        domain_size,
        epsilon,
        users,
        share,
        mechanism,
        max_bits,
        false_discovery_rate,
        as_json,
    )


@app.command(epilog="Example: flower-cp audit --mechanism multi-bit --epsilon 2")
def audit(
    epsilon: options.Epsilon = 2.0,
    mechanism: options.MechanismName = "auto",
    domain_size: Annotated[
        int, option("The number of possible items.", metavar="K")
    ] = 64,
    max_bits: options.MaxBits = None,
    samples: Annotated[int, option("Reports for each input.", metavar="N")] = 1_000_000,
    confidence: Annotated[float, option("Of the bound.", metavar="P")] = 0.999,
    seed: options.Seed = None,
    as_json: options.Json = False,
) -> None:
    """Measure a mechanism's privacy loss as a black box; exit 1 if it is too high."""
    from flower_cp.cli import auditing

    auditing.show_audit(
        epsilon, mechanism, domain_size, max_bits, samples, confidence, seed, as_json
    )


@app.command(epilog="Example: flower-cp ledger ledger.db")
def ledger(
    file: Annotated[str, typer.Argument(help="A node's ledger.")],
    as_json: options.Json = False,
) -> None:
    """Print what a node has spent."""
    from flower_cp.cli import spending

    spending.show_ledger(file, as_json)


@app.command(epilog="Example: flower-cp report result.json --report result.html")
def report(
    file: Annotated[str, typer.Argument(help="A saved result, JSON or JSON Lines.")],
    report: Annotated[
        str, option("The page to write.", "--report", "--output", metavar="FILE")
    ] = "report.html",
) -> None:
    """Write the HTML page for a saved result."""
    from flower_cp.cli import pages

    pages.report_saved(file, report)
