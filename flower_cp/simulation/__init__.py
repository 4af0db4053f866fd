"""Running strategies and clients in one process."""

from flower_cp.simulation.grid import LocalGrid

__all__ = ["LocalGrid"]
