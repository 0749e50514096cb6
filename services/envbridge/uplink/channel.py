"""One connection to a centre: frames out, acknowledgements in, and resends in between."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import islice
from math import inf

from prometheus_client import Counter

from envbridge.uplink.identity import StationIdentity
from envproto.events import Rejected
from envproto.protocols import PROTOCOLS
from envproto.terminal import Acknowledged, Answer, Outgoing, Request, SendsNotices, Terminal

_FRAMES = Counter("envbridge_uplink_frames", "Frames of records sent to centres", ["centre"])
_RESENDS = Counter("envbridge_uplink_resends", "Frames sent again for want of an acknowledgement", ["centre"])


class ChannelLost(Exception):
    """The connection cannot be used any more. The message says why."""


@dataclass(eq=False)
class Transfer:
    """The frames of one record."""

    frames: list[Outgoing]
    done: Callable[[], None]
    failed: Callable[[], ChannelLost]
    """Called when the last resend has gone unanswered, which ends the connection."""
    left: int = 0
    acknowledged: set[str] = field(default_factory=set)
    """The tokens of the frames that the centre has acknowledged."""
    acknowledged_at: float | None = None
    """When the latest of them was, on the monotonic clock."""


@dataclass
class _InFlight:
    transfer: Transfer
    frame: Outgoing
    sent: float
    resends: int = 0


class Channel:
    """Sends frames within the window, and resends those that are not acknowledged."""

    def __init__(
        self, identity: StationIdentity, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, wake: asyncio.Event
    ) -> None:
        self._identity = identity
        self._reader, self._writer = reader, writer
        self._wake = wake
        self._protocol = PROTOCOLS[identity.centre.protocol]
        self._ready: deque[tuple[Transfer, Outgoing]] = deque()
        self._in_flight: dict[str, _InFlight] = {}
        """By token, the one sent longest ago first."""
        self._written = 0.0
        self._paused_until = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._frames = _FRAMES.labels(identity.centre.name)
        self._terminal = self._protocol.terminal(identity.peer)
        self.notices = self._terminal if isinstance(self._terminal, SendsNotices) else None
        self._on_confirmed: dict[str, Callable[[], None]] = {}
        self.send_lock = asyncio.Lock()
        """Held while a record is being turned into frames and started, so that they go out as they were made."""
        self.acknowledged = False
        """Whether the centre has acknowledged anything on this connection."""
        self._room = asyncio.Event()

    @property
    def terminal(self) -> Terminal:
        self._identity.refresh()  # the terminal shares its peer
        return self._terminal

    @property
    def has_room(self) -> bool:
        return not self._ready and self._may_send()

    @property
    def idle(self) -> bool:
        return not self._ready and not self._in_flight

    def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise ChannelLost("the centre closed the connection")
        self._written = time.monotonic()
        if data:
            self._writer.write(data)

    def notify(self, frame: Outgoing, confirmed: Callable[[], None]) -> None:
        """Sends a frame once, outside the window."""
        self._on_confirmed = {frame.token: confirmed} if frame.token else {}
        self.write(frame.data)

    async def drain(self) -> None:
        if self._writer.transport.get_write_buffer_size():
            try:
                async with asyncio.timeout(self._timeout * (self._retries + 1)):
                    await self._writer.drain()
            except TimeoutError:
                raise ChannelLost("the centre has stopped reading") from None

    @asynccontextmanager
    async def send_slot(self) -> AsyncIterator[None]:
        """Waits for room in the window and holds `send_lock`. It waits without the lock, so resends go on."""
        while True:
            async with self.send_lock:
                if self.has_room:
                    yield
                    return
                self._room.clear()
            await self._room.wait()

    def start(self, transfer: Transfer) -> None:
        transfer.left = len(transfer.frames)
        self._ready += [(transfer, frame) for frame in transfer.frames]
        if not transfer.frames:
            transfer.done()
        self._send()

    async def listen(self, on_request: Callable[[Request], None]) -> None:
        while data := await self._reader.read(65536):
            for event in self.terminal.feed(data, self._identity.now()):
                match event:
                    case Acknowledged():
                        self._acknowledge(event.token)
                    case Request():
                        on_request(event)
                    case Answer():
                        self.write(event.data)
                    case Rejected():
                        self._note_reject(event)
            await self.drain()
        raise ChannelLost("the centre closed the connection")

    async def wait(self) -> None:
        """Resends and sends heartbeats as they fall due, then waits for something to happen."""
        now, heartbeat = time.monotonic(), self._identity.centre.heartbeat
        for token in [token for token, pending in self._in_flight.items() if pending.sent + self._timeout <= now]:
            self._resend(token, now)
        self._send()
        if self._written + heartbeat <= now:
            self._beat()
        await self.drain()
        due = [self._written + heartbeat, *([self._paused_until] if self._paused_until > now else [])]
        due += [pending.sent + self._timeout for pending in islice(self._in_flight.values(), 1)]
        if min(due) < self._timer_at:  # a timer that fires early costs less than a new timer for each frame
            self._set_timer(min(due))
        await self._wake.wait()
        self._wake.clear()

    def _beat(self) -> None:
        """A heartbeat may carry the time, so while that is not known we ask for it instead."""
        now = self._identity.now()
        if self.notices and not self._identity.context.store.wall.known:
            self.write(self.notices.ask_time(now))
        else:
            self.write(self.terminal.heartbeat(now))

    def _set_timer(self, moment: float) -> None:
        def fire() -> None:
            self._timer_at = inf
            self._wake.set()

        if self._timer:
            self._timer.cancel()
        self._timer_at = moment
        self._timer = asyncio.get_running_loop().call_later(moment - time.monotonic(), fire)

    @property
    def _timeout(self) -> float:
        return float(self._identity.get("timeout"))

    @property
    def _retries(self) -> int:
        return int(self._identity.get("retries"))

    def _may_send(self) -> bool:
        return len(self._in_flight) < self._identity.window and time.monotonic() >= self._paused_until

    def _send(self) -> None:
        while self._ready and self._may_send() and self._ready[0][1].token not in self._in_flight:
            transfer, frame = self._ready.popleft()
            self.write(frame.data)
            self._frames.inc()
            if frame.token is None:
                self._frame_done(transfer)
            else:
                self._in_flight[frame.token] = _InFlight(transfer, frame, self._written)
                self._wake.set()
        if self.has_room:
            self._room.set()

    def _frame_done(self, transfer: Transfer) -> None:
        transfer.left -= 1
        if not transfer.left:
            transfer.done()

    def _acknowledge(self, token: str) -> None:
        if confirmed := self._on_confirmed.pop(token, None):
            confirmed()
        elif pending := self._in_flight.pop(token, None):
            self.acknowledged = True
            pending.transfer.acknowledged.add(token)
            pending.transfer.acknowledged_at = time.monotonic()
            if pending.resends and self._identity.window == 1:
                # Pause: a late acknowledgement of another copy would be taken for the next frame's.
                self._paused_until = time.monotonic() + self._timeout
            self._frame_done(pending.transfer)
            self._send()
            self._wake.set()

    def _resend(self, token: str, now: float) -> None:
        pending = self._in_flight.pop(token)
        if pending.resends >= self._retries:
            raise pending.transfer.failed()
        frame = self.terminal.resend(pending.frame, self._identity.now())
        self.write(frame.data)
        self._in_flight[frame.token or token] = _InFlight(pending.transfer, frame, now, pending.resends + 1)
        _RESENDS.labels(self._identity.centre.name).inc()

    def _note_reject(self, event: Rejected) -> None:
        identity = self._identity
        identity.context.store.rejects.note(
            identity.centre.protocol,
            f"centre {identity.centre.name}",
            identity.station,
            event.reason,
            event.detail,
            lambda: self._protocol.show(event.raw),
            from_station=False,
        )
