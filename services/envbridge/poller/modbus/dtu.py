"""DTUs: cellular modems that dial in. A registration packet names each, or else its listener's `station` does."""

import asyncio
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import TypeAlias

from envbridge.poller.modbus.connection import ModbusConnection
from envbridge.poller.modbus.line import Line
from envproto.dtu import MAX_PACKET, Kind
from envproto.modbus.endpoint import MAX_REGISTRATION

REGISTRATION_TIMEOUT = 30.0
SETTLE = 0.1
"""Seconds that the rest of a registration gets to arrive: DTU1 may yet turn out to be DTU12."""

_MORE_NAME = re.compile(r"[-_.:/]*\w")

Refuse: TypeAlias = Callable[[str, str, str, bytes], None]
"""Takes the peer, a reason, the cause in words and the bytes."""
Count: TypeAlias = Callable[[Line, str, Kind, int, bytes], None]
"""Takes the line, the peer, the kind and number of a DTU's own packets, and the bytes of one."""


class Dtus:
    """Gives each connection to the line that its first bytes name."""

    def __init__(self, lines: Iterable[Line], refuse: Refuse, count: Count = lambda *_: None) -> None:
        self.set_lines(lines)
        self.refuse = refuse
        self.count = count

    def set_lines(self, lines: Iterable[Line]) -> None:
        self._lines = {line.endpoint.registration: line for line in lines if line.endpoint.registration}
        self._sorted = sorted(self._lines)

    def named(self, data: bytes) -> Line | None:
        """The line whose registration starts the data. It must not be just the start of a longer name."""
        for size in range(min(len(data), MAX_REGISTRATION), 0, -1):
            if line := self._lines.get(data[:size]):
                rest, packets = data[size:], (data[:size], line.endpoint.heartbeat or data[:size])
                goes_on = _MORE_NAME.match(rest.decode(errors="replace"))
                return line if not goes_on or rest.startswith(packets) else None
        return None

    def may_grow(self, data: bytes) -> bool:
        following = self._sorted[bisect_left(self._sorted, data) :][:1]
        return any(registration.startswith(data) for registration in following)


class DtuConnection(ModbusConnection):
    """A connection from a DTU. If the listener has a `station`, `station_line` is that station's line."""

    def __init__(
        self,
        peer: str,
        dtus: Dtus,
        connections: set["DtuConnection"],
        idle_timeout: float,
        station_line: Line | None = None,
    ) -> None:
        super().__init__(peer)
        self._station_line = station_line
        self._dtus = dtus
        self._connections = connections
        self.idle_timeout = idle_timeout
        self._loop = asyncio.get_running_loop()
        self._last_received = self._loop.time()
        self._line: Line | None = None
        self._deadline = self._loop.call_later(REGISTRATION_TIMEOUT, self._check_deadline)
        self._settling: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._connections.add(self)
        if self._station_line:  # Not at once: a health check that connects and hangs up must not displace the DTU.
            self._settling = self._loop.call_later(SETTLE, self._identify)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._last_received = self._loop.time()
        if self._line is None and self._settling is None:
            self._settling = self._loop.call_later(SETTLE, self._identify)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._connections.discard(self)
        self._deadline.cancel()

    def skipped(self, data: bytes) -> None:
        if self._line is None:
            return
        endpoint = self._line.endpoint
        known: dict[Kind, bytes] = {"registration": endpoint.registration, "heartbeat": endpoint.heartbeat}
        for kind, packet in sorted(known.items(), key=lambda pair: -len(pair[1])):  # one may hold the other
            if packet and packet in data:
                self._dtus.count(self._line, self.peer, kind, data.count(packet), packet)
                data = data.replace(packet, b"")
        if data.strip() and not (endpoint.heartbeat or self.unanswered):  # or it could be a late answer
            self._dtus.count(self._line, self.peer, "heartbeat", 1, data[:MAX_PACKET])

    def _identify(self) -> None:
        self._settling, data = None, bytes(self.buffer)
        line = self._station_line or self._dtus.named(data)
        if line and not self.lost:
            self._line = line
            self.skipped(data)
            line.attach(self)
        elif not line and not self._dtus.may_grow(data):
            self._reject("unknown-dtu", 'no device has this registration packet; add one with url = "dtu://…"')

    def _check_deadline(self) -> None:
        left = self._last_received + self.idle_timeout - self._loop.time()
        if self._line is None:
            remedy = "have the DTU send it on connecting, or give the DTU a listener of its own, with station"
            self._reject("no-registration", f"no whole registration packet came; {remedy}")
        elif left > 0:
            self._deadline = self._loop.call_later(left, self._check_deadline)
        else:
            self.close()

    def _reject(self, reason: str, detail: str) -> None:
        self._dtus.refuse(self.peer, reason, detail, bytes(self.buffer))
        self.close()
