"""Reads a destination's outbox into its backlog, leaving out the records that its filters exclude."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from itertools import chain

from envbridge.forwarder.mqtt.backlog import Backlog
from envbridge.forwarder.mqtt.presets.base import Preset
from envbridge.forwarder.mqtt.sender import LOW_WATER, Sender
from envbridge.stations.thinning import Thinner
from envbridge.store import Store, Stored, StoreError
from envbridge.store.log.history import decode
from envbridge.tasks import attempt, background
from envproto.codes.flags import NO_ANSWER

PAGE = 1000
LINGER = 0.01
"""Seconds to wait after a short read from the database, where a read costs as much as dozens of records."""
_NO_ANSWER = NO_ANSWER.encode()


def _is_unanswered_poll(record: Stored) -> bool:
    """A subscriber would take its arrival for a reading. The search spares other records a decoding."""
    return _NO_ANSWER in bytes(record.body) and NO_ANSWER in (decode(record).warnings or ())


class OutboxReader:
    """Keeps a broker's backlog supplied from the store, and saves the records that are set aside."""

    def __init__(self, store: Store, name: str, backlog: Backlog, report_error: Callable[[str], None]) -> None:
        self.backlog = backlog
        self._store = store
        self._name = name
        self.report_error = report_error
        self._read_to: dict[int, int] = {}
        self._unfiltered: list[Stored] = []
        self._thinner = Thinner()

    async def run(self, preset: Preset, sender: Sender) -> None:
        backlog = self.backlog
        async with background(self._set_aside()):
            sender.fill()
            while True:
                while len(backlog.ready) >= sender.low_water or backlog.backpressure or len(backlog.rejects) >= PAGE:
                    backlog.changed.clear()
                    await backlog.changed.wait()
                count = await self._read(preset)
                sender.fill()
                if count < PAGE // 2 and not self._store.backend.keeps_recent:
                    await asyncio.sleep(LINGER)

    async def refresh(self) -> None:
        """Looks up the newest records again after a reconnect, as another process may have retained newer ones."""
        if newest := self.backlog.newest:
            waiting = list(chain(self.backlog.ready, *self.backlog.held.values()))
            await attempt(lambda: newest.add(waiting, look_up=True))

    async def top_up(self, preset: Preset) -> None:
        """Extends a short backlog. `Suspects` needs other records, to tell a bad record from a bad broker."""
        if 0 < len(self.backlog.ready) < LOW_WATER:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.1):
                    await self._read(preset)

    async def has_unsent(self) -> bool:
        """Whether anything that could be sent now is still to be sent."""
        destination = await self._store.destinations.get(self._name)
        cursors = destination.cursors if destination else []
        read_to = {p: max(cursors[p], self._read_to.get(p, 0)) for p in self.backlog.outbox.partitions if cursors}
        unread = read_to and not self.backlog.backpressure and await self._store.backend.read(read_to, 1)
        return bool(unread or self._unfiltered or self.backlog.ready or self.backlog.rejects)

    async def _read(self, preset: Preset) -> int:
        outbox = self.backlog.outbox
        if not self._unfiltered:
            self._unfiltered = await outbox.read(max(PAGE, preset.batch))
            if self.backlog.newest:
                self.backlog.newest.follow(self._unfiltered)
        records = self._unfiltered
        for partition, seq in {record.partition: record.seq for record in records}.items():
            self._read_to[partition] = max(seq, self._read_to.get(partition, 0))
        try:
            measured = [record for record in records if not _is_unanswered_poll(record)]
            wanted = await preset.select(self._thinner.thin(measured, preset.broker.realtime_interval))
            if newest := self.backlog.newest:
                await newest.add(wanted)
        except StoreError as error:
            self.report_error(f"delivery waits for the store: {error}")
            await asyncio.sleep(1)
            return 0
        if len(wanted) < len(records):
            kept = set(wanted)
            outbox.settle(record for record in records if record not in kept)
        self.backlog.ready += wanted
        self._unfiltered = []
        return len(records)

    async def _set_aside(self) -> None:
        while True:
            self.backlog.has_rejects.clear()
            if await attempt(self.backlog.set_aside):
                self.backlog.changed.set()
                await self.backlog.has_rejects.wait()
            else:
                await asyncio.sleep(1)
