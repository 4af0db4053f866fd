"""Errors that a user can fix, and the checks that raise them."""

from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """A bad setting or file. The message is one line: the cause, then the fix."""


def check_whole(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int, if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return ``value`` as a float, if it lies from ``low`` to ``high``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and low <= value <= high:  # type: ignore[operator]
        return float(value)  # type: ignore[arg-type]
    raise InputError(
        f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
    )


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value``, if it is one of ``choices``."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def missing_extra(purpose: str, extra: str) -> InputError:
    """Return the error for a feature whose optional packages are not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra: "
        f'run pip install ".[{extra}]" in a clone of flower-cp.'
    )
