"""Analytics under Flower's legacy strategy API."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import cast

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import (
    Config,
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    GetPropertiesIns,
    Parameters,
    Scalar,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from flower_cp import runtime
from flower_cp.errors import InputError
from flower_cp.strategy.collector import Collector
from flower_cp.strategy.ride_along import Passenger
from flower_cp.wire.model import RECORD, REPLY_KEY

_MOST_THREADS = 64


class LegacyStrategy(Strategy):
    """Runs ``analytics`` as a ``flwr.server.strategy.Strategy``.

    Parameters
    ----------
    strategy : flwr.server.strategy.Strategy or None
        Trains exactly as it would alone. With None, nothing is trained.
    analytics : CPStrategy, MonitorStrategy or DiscoveryStrategy
        Holds the results. Its metrics join the fit metrics, prefixed "cp-", or with no
        training the centralized metrics.
    timeout : float
        The seconds to wait for replies to a query.
    """

    def __init__(
        self, strategy: Strategy | None, analytics: Collector, *, timeout: float = 120
    ) -> None:
        self._passenger = Passenger(analytics, timeout)
        if not isinstance(strategy, Strategy | None):
            raise InputError(
                "strategy must be a flwr.server.strategy.Strategy or None: "
                "wrap one of the Message API in RideAlong."
            )
        self.strategy, self.analytics = strategy, analytics
        self._grid: _ProxyGrid | None = None

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        if self.strategy is None:
            return Parameters([], "")
        return self.strategy.initialize_parameters(client_manager)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        fits = (
            self.strategy.configure_fit(server_round, parameters, client_manager)
            if self.strategy
            else []
        )
        self._grid = self._grid or _ProxyGrid(client_manager)
        self._passenger.ride(self._grid, server_round, wait=self.strategy is None)
        return fits

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        if self.strategy is None:
            return None, {}
        parameters, metrics = self.strategy.aggregate_fit(
            server_round, results, failures
        )
        return parameters, metrics | self._passenger.take_metrics()

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        if self.strategy is None:
            return []
        return self.strategy.configure_evaluate(
            server_round, parameters, client_manager
        )

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        if self.strategy is None:
            return None, {}
        return self.strategy.aggregate_evaluate(server_round, results, failures)

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        if self.strategy is not None:
            return self.strategy.evaluate(server_round, parameters)
        # With no fit results, this is the only way into Flower's history.
        metrics = self._passenger.take_metrics()
        return (0.0, metrics) if metrics else None


class _ProxyGrid(runtime.DirectGrid):
    """Carries queries to legacy clients as requests for their properties."""

    def __init__(self, client_manager: ClientManager) -> None:
        super().__init__()
        self._client_manager = client_manager
        self._node_ids: dict[str, int] = {}
        self._proxies: dict[int, ClientProxy] = {}

    def get_node_ids(self) -> list[int]:
        # A legacy client's id may be any text.
        self._proxies = {
            self._node_ids.setdefault(cid, len(self._node_ids) + 2): proxy
            for cid, proxy in dict(self._client_manager.all()).items()
        }
        return list(self._proxies)

    def _deliver(
        self, messages: list[Message], timeout: float | None
    ) -> Iterable[Message]:
        with ThreadPoolExecutor(_MOST_THREADS) as pool:
            return list(pool.map(lambda message: self._ask(message, timeout), messages))

    def _ask(self, message: Message, timeout: float | None) -> Message:
        request = GetPropertiesIns(
            cast(Config, dict(message.content.config_records[RECORD]))
        )
        try:
            proxy = self._proxies[message.metadata.dst_node_id]
            properties = proxy.get_properties(
                request, timeout, group_id=None
            ).properties
        except Exception:
            # The legacy API has no error types: a timeout and a crash look the same.
            return runtime.error_reply(message, runtime.NODE_GONE, "No reply.")
        if REPLY_KEY not in properties:
            return runtime.error_reply(message, runtime.APP_RAISED, "No CPClient.")
        return Message(
            RecordDict({RECORD: ConfigRecord({REPLY_KEY: properties[REPLY_KEY]})}),
            reply_to=message,
        )
