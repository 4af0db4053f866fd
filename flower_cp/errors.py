"""Errors that a user can fix, and the checks that raise them."""


class InputError(ValueError):
    """A bad setting or file. The message is one line: the cause, then the fix."""
