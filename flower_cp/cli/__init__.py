"""The ``flower-cp`` command."""

from flower_cp.cli.main import main

__all__ = ["main"]
