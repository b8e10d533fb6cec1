"""Reaching a server, in the clear or by TLS."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypedDict

import grpc

from . import _proto
from ._errors import InvalidArgumentError
from ._insertion import Insertion, Sessions
from ._requests import Call, Requests
from ._retry import MAX_PATIENCE, Backoff

Pem = bytes | str | os.PathLike[str]
"""PEM as bytes, or the path of a file."""

_OPTIONS: list[tuple[str, int | str]] = [
    # Pings notice a server that has gone without closing the connection.
    ("grpc.keepalive_time_ms", 15_000),
    ("grpc.keepalive_timeout_ms", 15_000),
    ("grpc.http2.ping_timeout_ms", 15_000),
    ("grpc.http2.max_pings_without_data", 0),
    # The defaults would find a restarted server only after up to two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    # Each client has a connection of its own, since a server charges a connection to one tenant.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_receive_message_length", 64 << 20),
]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """How to use TLS. Each certificate or key is PEM as bytes, or the path of a file."""

    ca_cert: Pem | None = None
    """Trust only these authorities, in place of gRPC's usual ones."""
    client_cert: Pem | None = None
    """For a server that demands a certificate."""
    client_key: Pem | None = field(default=None, repr=False)
    server_name: str | None = None
    """Expect this name in the server's certificate, in place of the address's host."""


class Options(TypedDict, total=False):
    tenant: str | None
    token: str | None
    tls: Tls | bool
    patience: float
    stale_reads: bool


def _read(pem: Pem | None) -> bytes | None:
    return pem if pem is None or isinstance(pem, bytes) else Path(pem).read_bytes()


def _credentials(tls: Tls) -> grpc.ChannelCredentials:
    if (tls.client_cert is None) != (tls.client_key is None):
        raise InvalidArgumentError("client_cert and client_key go together")
    return grpc.ssl_channel_credentials(_read(tls.ca_cert), _read(tls.client_key), _read(tls.client_cert))


class Connection:
    """What both clients know. `channels` is the module `grpc` or `grpc.aio`."""

    def __init__(
        self,
        channels: Any,
        address: str | None,
        *,
        tenant: str | None = None,
        token: str | None = None,
        tls: Tls | bool = False,
        patience: float = 30,
        stale_reads: bool = False,
    ) -> None:
        address = address or os.environ.get("OFTENER_ADDR") or "127.0.0.1:7411"
        token = (token or os.environ.get("OFTENER_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InvalidArgumentError("the token must be printable ASCII")
        if not 0 <= patience <= MAX_PATIENCE:
            raise InvalidArgumentError(f"patience must be from 0 to {MAX_PATIENCE:.0f} seconds")
        self.tenant = tenant or os.environ.get("OFTENER_TENANT") or "default"
        self.requests = Requests(self.tenant)
        self._patience, self._sessions = patience, Sessions()
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        if stale_reads:
            self._metadata.append(("oftener-accept-stale", "true"))

        self.address = address.removeprefix("https://").removeprefix("http://").rstrip("/")
        if tls or address.startswith("https://"):
            tls = tls if isinstance(tls, Tls) else Tls()
            named = [("grpc.ssl_target_name_override", tls.server_name)] if tls.server_name else []
            self._open = functools.partial(channels.secure_channel, self.address, _credentials(tls), _OPTIONS + named)
        else:
            self._open = functools.partial(channels.insecure_channel, self.address, _OPTIONS)
        self._channel: Any = None
        self._methods: dict[str, Any] = {}
        self._is_closed = False

    def open(self) -> None:
        """A channel of asyncio belongs to the loop that opens it, so that client opens it only with its first call."""
        self._channel = self._channel or self._open()

    def close(self) -> Any:
        """Returns the channel for the caller to close, if there is one."""
        self._is_closed = True
        return self._channel

    def start(self, name: str, request: Any) -> Any:
        """Begins one attempt of a call."""
        if self._is_closed:
            raise RuntimeError("the client is closed")
        if name not in self._methods:
            self.open()
            method = _proto.SERVICE.methods_by_name[name]
            shape = "_".join(
                "stream" if side else "unary" for side in (method.client_streaming, method.server_streaming)
            )
            self._methods[name] = getattr(self._channel, shape)(
                f"/{_proto.SERVICE.full_name}/{name}",
                request_serializer=_proto.message(method.input_type.name).SerializeToString,
                response_deserializer=_proto.message(method.output_type.name).FromString,
            )
        return self._methods[name](request, metadata=self._metadata)

    @contextlib.contextmanager
    def stream(self, name: str, request: Any) -> Iterator[Any]:
        """Like `start`, for a stream of replies. The call is cancelled if the caller leaves it early."""
        replies = self.start(name, request)
        try:
            yield replies
        finally:
            replies.cancel()

    def backoff(self, call: Call[Any]) -> Backoff:
        return Backoff(self._patience, is_write=call.is_write)

    def insertion(self, sketch: str) -> Insertion:
        return Insertion(self.requests.resource(sketch), self._sessions, self._patience)
