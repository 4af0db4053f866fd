"""The plan command."""

from dataclasses import asdict

from flower_cp.cli import terminal
from flower_cp.errors import InputError
from flower_cp.recovery.estimate import percent
from flower_cp.recovery.planning import plan


def show_plan(
    domain_size: int,
    epsilon: float,
    users: int | None,
    share: float | None,
    mechanism: str,
    max_bits: int | None,
    rate: float,
    as_json: bool,
) -> None:
    if (users is None) == (share is None):
        raise InputError(
            "Give either --users, to learn what they can detect, or --share."
        )
    planned = plan(
        domain_size,
        epsilon,
        users=users,
        share=share,
        mechanism=mechanism,
        max_bits=max_bits,
        false_discovery_rate=rate,
    )
    if as_json:
        terminal.print_json(asdict(planned))
        return
    reach = (
        percent(planned.detectable)
        if planned.detectable <= 1
        else "none: too few users"
    )
    for label, value in (
        ("Mechanism", planned.mechanism),
        ("Bits a user", planned.bits),
        ("Users" if share is None else "Users needed", f"{planned.users:,}"),
        ("Standard error of a share", percent(planned.standard_error)),
        ("Smallest detectable share", reach),
    ):
        terminal.say(f"{label:<27}{value}")
