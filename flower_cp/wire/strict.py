"""Parsing that accepts exactly one encoding of each message."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from flower_cp.errors import InputError
from flower_cp.wire import messages_pb2 as pb

VERSION = 1
_M = TypeVar("_M", bound=Message)


class WireError(InputError):
    """Bytes that are not a valid message."""


class NewerFormatError(WireError):
    """A message from a later release."""


class OversizedError(WireError):
    """A message larger than its receiver allows."""


def parse(kind: type[_M], data: object, most_bytes: int) -> _M:
    """Parse ``data``, rejecting other versions, unknown fields and repeated ones."""
    name = kind.__name__
    require(isinstance(data, bytes), f"a {name} must be bytes")
    assert isinstance(data, bytes)
    if len(data) > most_bytes:
        raise OversizedError(f"This {name} is over the limit of {most_bytes:,} bytes.")
    try:
        version = pb.Header.FromString(data).version
        if version > VERSION:
            raise NewerFormatError(
                f"This {name} has format version {version}: upgrade flower-cp."
            )
        message = kind.FromString(data)
    except DecodeError:
        raise WireError(f"Invalid message: not a {name}.") from None
    message.DiscardUnknownFields()
    require(version == VERSION, "the version is missing")
    require(message.SerializeToString() == data, f"not a {name} in canonical form")
    return message


def require(condition: bool, cause: str) -> None:
    """Reject the message unless ``condition`` holds."""
    if not condition:
        raise WireError(f"Invalid message: {cause}.")
