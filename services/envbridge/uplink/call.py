"""Answers to a centre's request."""

import asyncio
from collections.abc import AsyncIterable, Callable, Mapping
from datetime import datetime
from typing import Any, TypeAlias

import msgspec

from envbridge.uplink.channel import Channel, ChannelLost, Transfer
from envbridge.uplink.identity import StationIdentity
from envbridge.uplink.reports import report
from envproto.record import Record
from envproto.terminal import Outcome, Request, UnsupportedRecord

Result: TypeAlias = tuple[Outcome, Mapping[str, Any] | None]
LeftOut: TypeAlias = Callable[[Record, str], None]
"""Reports a record that an answer cannot carry, with the reason."""


class Call:
    """One request from a centre, with the methods that answer it."""

    def __init__(self, identity: StationIdentity, channel: Channel, request: Request, left_out: LeftOut) -> None:
        self.identity = identity
        self.request = request
        self.name = request.command.name
        self.params = {f.encode_name: getattr(request.params, f.name) for f in msgspec.structs.fields(request.params)}
        self.accepted = False
        self.finished = False
        self._channel = channel
        self._left_out = left_out

    def moment(self, name: str) -> datetime:
        time: datetime = self.params[name]
        return time if time.tzinfo else time.replace(tzinfo=self.identity.peer.zone)

    def asks_for(self, record: Record) -> bool:
        """Whether the request covers the record. One in its range that cannot be carried is reported."""
        terminal = self._channel.terminal
        if terminal.answers(self.request, record):
            return True
        in_range = self.moment("from") <= record.time <= self.moment("to")
        if in_range and (why := terminal.why_unsupported(record)):
            self._left_out(record, why)
        return False

    def refuse(self) -> None:
        self._channel.write(self._channel.terminal.refuse(self.request, self.identity.now()))

    def accept(self) -> None:
        self.accepted = True
        self._channel.write(self._channel.terminal.accept(self.request, self.identity.now()))

    def finish(self, outcome: Outcome, result: Mapping[str, Any] | None = None) -> None:
        self._channel.write(self._channel.terminal.finish(self.request, self.identity.now(), outcome, result))
        self.finished = True

    async def send(self, records: AsyncIterable[Record]) -> int:
        """Sends the records that can be carried, waits for any acknowledgements, and returns their number."""
        channel, delivered, count = self._channel, asyncio.Semaphore(0), 0
        async for record in records:
            async with channel.send_slot():
                try:
                    frames = (await report(self.identity, self._channel.terminal, record, self.request)).frames
                except UnsupportedRecord as error:
                    self._left_out(record, str(error))
                    continue
                channel.start(Transfer(frames, delivered.release, _unanswered))
            count += 1
            await channel.drain()
            await asyncio.sleep(0)
        for _ in range(count):
            await delivered.acquire()
        return count


def _unanswered() -> ChannelLost:
    return ChannelLost("the centre did not acknowledge a record that it had asked for")
