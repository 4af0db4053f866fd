"""Answering queries from Flower's legacy NumPyClient."""

from collections.abc import Callable

from flwr.client import NumPyClient
from flwr.common import Config, NDArrays, Scalar

from flower_cp.errors import InputError
from flower_cp.wire.model import QUERY_KEY, REPLY_KEY


class AnsweringClient(NumPyClient):
    """Takes queries as property requests, which training never sees."""

    def __init__(self, client: NumPyClient, reply: Callable[[Config], bytes]) -> None:
        if not isinstance(client, NumPyClient):
            raise InputError("wrap takes a NumPyClient: call to_client() afterwards.")
        self._client, self._reply = client, reply

    def get_properties(self, config: Config) -> dict[str, Scalar]:
        if QUERY_KEY in config:
            return {REPLY_KEY: self._reply(config)}
        return self._client.get_properties(config)

    def get_parameters(self, config: Config) -> NDArrays:
        return self._client.get_parameters(config)

    def fit(
        self, parameters: NDArrays, config: Config
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        return self._client.fit(parameters, config)

    def evaluate(
        self, parameters: NDArrays, config: Config
    ) -> tuple[float, int, dict[str, Scalar]]:
        return self._client.evaluate(parameters, config)
