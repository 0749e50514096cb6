"""The bytes that have come on a line's port or connection."""

import asyncio
from typing import cast

from envbridge.net import sockets

MAX_BUFFER = 4096


class ModbusConnection(asyncio.Protocol):
    """An open port or connection."""

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.buffer = bytearray()
        self.data_ready = asyncio.Event()
        self.transport: asyncio.Transport | None = None
        self.lost = False
        self.asking = False
        """A request is waiting for its answer."""
        self.unanswered = False
        """The last request got no answer."""
        self.echoed = False
        """A request has come back on it."""
        self.waited_for_echo = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        del self.buffer[:-MAX_BUFFER]
        self.data_ready.set()
        if not self.asking:
            self.skipped(data)

    def skipped(self, data: bytes) -> None:
        """Called with bytes that are no part of an answer."""

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self.data_ready.set()

    def discard_unsent(self) -> bool:
        """Whether TCP is still trying to deliver something. If so, closing now ends that."""
        sock = self.transport.get_extra_info("socket") if self.transport and not self.lost else None
        return sock is not None and sockets.discard_unsent(sock)

    def close(self) -> None:
        if self.transport and not self.lost:
            self.discard_unsent()
            self.transport.abort()
        self.connection_lost(None)
