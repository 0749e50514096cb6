"""Keeps one station connected to one centre, and delivers its queue."""

import asyncio
import logging
from functools import partial
from typing import Literal, Protocol, TypeAlias

from envbridge.net.backoff import Backoff
from envbridge.net.dial import describe_error
from envbridge.store import Stored, StoreError
from envbridge.store.log.history import decode
from envbridge.store.log.poison import PoisonDetector
from envbridge.uplink.channel import Channel, ChannelLost, Transfer
from envbridge.uplink.identity import StationIdentity
from envbridge.uplink.notices import Notices
from envbridge.uplink.queue import Queue
from envbridge.uplink.reports import report
from envbridge.uplink.requests import Requests
from envbridge.uplink.resume import FileResumer
from envproto.record import Record
from envproto.terminal import Outgoing, UnsupportedRecord

log = logging.getLogger(__name__)

RECONNECT = Backoff(1, 15, jitter=0.3)
"""With the time that an attempt may take, a centre that is back is found within 30 s."""
MAX_TIMEOUTS, MAX_HANG_UPS = 1, 2
"""Failures right after a control record that make a record poison. A hang-up is weaker evidence: lines break."""
_STORE_FAULT = "delivery waits for the store"

CodeIssue: TypeAlias = Literal["omitted", "unconverted"]


class CentreState(Protocol):
    """What the clients of one centre share. The dispatcher provides it."""

    async def dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]: ...

    async def connected(self) -> None: ...

    async def pause(self, seconds: float) -> None: ...

    def takes_backlog(self) -> bool: ...

    def count_issue(self, how: CodeIssue, code: str) -> None: ...

    def sent_partial(self, record: Record) -> None: ...

    def left_out(self, record: Record, reason: str) -> None: ...


class CentreClient:
    """One station's connection to one centre, reopened whenever it breaks."""

    def __init__(self, identity: StationIdentity, queue: Queue, state: CentreState, now: float) -> None:
        self.identity = identity
        self.queue = queue
        self._state = state
        self._requests = Requests(identity, state.left_out)
        self._notices = Notices(identity)
        self._unsettled: list[Stored] = []
        self._poison = PoisonDetector()
        self._resumer = FileResumer(identity.centre.resume_files)
        self._hung_up: set[int] = set()
        """The `seq` of each record on which the centre hung up."""
        self._timed_out = False
        self._refused: Stored | None = None
        self._failures = 0
        self.wake = queue.changed
        self.closed = False
        self.up = False
        self.delivers = False
        """The centre has taken a record on the present connection."""
        self.stalled = False
        """The centre lets this station connect, but has taken nothing from it since its last failure."""
        self.error: str | None = None
        self.last_record = now
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        while True:
            try:
                await self._connect()
            except* (ChannelLost, OSError, StoreError) as faults:
                self._fail(describe_error(faults.exceptions[0]))
            except* Exception:
                log.exception("the connection of %s to %s broke", self.identity.station, self.identity.centre.name)
                self._fail("an internal error; see the log")
            if self.closed:  # a task group that fails just as it is cancelled swallows the cancellation
                return
            await self._state.pause(RECONNECT.delay(self._failures - 1))

    def _fail(self, error: str) -> None:
        self.error = error
        self._failures += 1

    async def _connect(self) -> None:
        if self._refused:
            await self._set_aside(self._refused, "the centre acknowledges other records, but never this one")
            self._refused = None
        await self._prepare()
        reader, writer = await self._state.dial()
        channel = Channel(self.identity, reader, writer, self.wake)
        self._timed_out = False
        try:
            await self._opened()
            self.up = True
            if not self.stalled:
                self.error = None
            channel.write(channel.terminal.login(self.identity.now()))
            async with asyncio.TaskGroup() as tasks:
                listening = tasks.create_task(channel.listen(partial(self._requests.take, channel, tasks)))
                await self._deliver(channel)
                listening.cancel()
        finally:
            writer.transport.abort()
            self.up = self.delivers = False
            if self._unsettled and not self._timed_out:
                self._hung_up_on(channel, self._unsettled[0])
            self.stalled |= not channel.acknowledged and bool(self._unsettled or self.queue.waiting)
            self.queue.restore([stored for stored in self._unsettled if stored is not self._refused])
            self._unsettled.clear()
            self.queue.changed.set()

    async def _prepare(self) -> None:
        await self.identity.load()

    async def _opened(self) -> None:
        await self._state.connected()
        self.queue.restore([])

    def _goes_on(self, channel: Channel) -> bool:
        """Called before each round of sending. False closes the connection."""
        self._notices.send_due(channel)
        return True

    async def _deliver(self, channel: Channel) -> None:
        while self._goes_on(channel):
            try:
                while channel.has_room and await self._send_next(channel):
                    await channel.drain()
                    await asyncio.sleep(0)  # records that need no acknowledgement would starve the event loop
            except StoreError as error:  # acknowledgements and requests go on
                self.error = f"{_STORE_FAULT}: {error}"
                asyncio.get_running_loop().call_later(1, self.wake.set)
            else:
                if self.error and self.error.startswith(_STORE_FAULT) and channel.has_room:
                    self.error = None
            await channel.wait()

    async def _send_next(self, channel: Channel) -> bool:
        await self.queue.refill()
        async with channel.send_lock:
            if not channel.has_room or not (stored := self._choose(channel)):
                return False
            self._unsettled.append(stored)
            try:
                await self._send(channel, stored)
            except StoreError:
                self._unsettled.remove(stored)
                self.queue.restore([stored])
                raise
        return True

    def _choose(self, channel: Channel) -> Stored | None:
        """When one record keeps going unanswered, another goes first, to tell a bad record from a dead centre."""
        first = self.queue.peek()
        if not first or not self.identity.context.store.wall.known:  # a frame bears the time of its sending
            return None
        if not (self.queue.has_live or self._state.takes_backlog()):
            return None
        # The centre may have hung up on any of the records on their way, so the suspect goes alone.
        if self._unsettled and any(each.seq in self._hung_up for each in (first, *self._unsettled)):
            return None
        if not channel.acknowledged and self._poison.needs_control(first):
            return self.queue.take_newest() if channel.idle else None
        return self.queue.take()

    async def _send(self, channel: Channel, stored: Stored) -> None:
        identity, record = self.identity, decode(stored)
        versions = await identity.transform(record) if identity.wants(record) else []
        try:
            reports = [await report(identity, channel.terminal, version) for version in versions]
        except UnsupportedRecord as error:
            await self._set_aside(stored, str(error))
            return
        frames = [frame for each in reports for frame in each.frames]
        if record.kind in identity.centre.unacknowledged:
            frames = [Outgoing(frame.data) for frame in frames]
        issues: list[tuple[CodeIssue, str]] = [("omitted", code) for each in reports for code in each.omitted]
        issues += [("omitted", code) for code in identity.displaced(record) if frames]
        issues += [("unconverted", code) for each in reports for code in each.unconverted]
        done = partial(self._delivered, stored, issues, [each for each in versions if each.partial], bool(frames))
        transfer = Transfer(frames, done, partial(self._unanswered, channel, stored))
        if record.file:
            self._resumer.trim(stored.seq, transfer)
        channel.start(transfer)

    def _delivered(
        self, stored: Stored, issues: list[tuple[CodeIssue, str]], partials: list[Record], sent: bool
    ) -> None:
        self._forget(stored)
        self.queue.settle(stored)
        for how, code in issues:
            self._state.count_issue(how, code)
        for record in partials:
            self._state.sent_partial(record)
        if sent:
            self.delivers, self.stalled, self.error, self._failures = True, False, None, 0

    def _unanswered(self, channel: Channel, stored: Stored) -> ChannelLost:
        self._note_failure(channel, stored, MAX_TIMEOUTS)
        self._timed_out = True
        return ChannelLost(f"the centre did not acknowledge a record of kind {stored.kind}")

    def _hung_up_on(self, channel: Channel, stored: Stored) -> None:
        self._hung_up.add(stored.seq)
        self._note_failure(channel, stored, MAX_HANG_UPS)

    def _note_failure(self, channel: Channel, stored: Stored, limit: int) -> None:
        if self._resumer.advanced(stored.seq):  # the line is at fault, and the file will get through in the end
            self._poison.forget(stored)
        elif self._poison.failed(stored, after_control=channel.acknowledged, limit=limit):
            self._refused = stored

    async def _set_aside(self, stored: Stored, reason: str) -> None:
        await self.queue.set_aside(stored, reason)
        log.warning("%s: set aside a record of %s: %s", self.identity.centre.name, stored.station, reason)
        self._forget(stored)

    def _forget(self, stored: Stored) -> None:
        if stored in self._unsettled:
            self._unsettled.remove(stored)
        self._poison.forget(stored)
        self._resumer.forget(stored.seq)
        self._hung_up.discard(stored.seq)
