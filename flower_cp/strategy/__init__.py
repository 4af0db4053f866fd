"""The server's side: Flower strategies that collect, decode and publish."""

from flower_cp.strategy.discovery import DiscoveryStrategy
from flower_cp.strategy.estimation import CPStrategy
from flower_cp.strategy.legacy import LegacyStrategy
from flower_cp.strategy.monitor import MonitorStrategy
from flower_cp.strategy.ride_along import RideAlong
from flower_cp.strategy.watchlist import OpenText

__all__ = [
    "CPStrategy",
    "DiscoveryStrategy",
    "LegacyStrategy",
    "MonitorStrategy",
    "OpenText",
    "RideAlong",
]
