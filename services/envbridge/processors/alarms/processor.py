"""Follows the log in one process at a time, and stores each alarm record exactly once.

A decision is first stored in one write with the state that it leads to, and only then added to the log. Whoever takes
over adds what may be missing, and does not judge a station's records again. Other changes of state are saved once a
minute: after a crash the same records are read again, and again raise nothing.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from operator import ge

from prometheus_client import Counter

from envbridge.app.alarms import JOB, LEASE, PACE, SAVE_EVERY
from envbridge.app.context import Context
from envbridge.processors.alarms.commands import queue_command
from envbridge.processors.alarms.judge import Judge
from envbridge.processors.alarms.watches import OVERDUE
from envbridge.processors.lease import Lease
from envbridge.stations.index import StationIndex
from envbridge.stations.overdue import Schedules
from envbridge.store import entry
from envbridge.store.log.writer import RECORDS
from envbridge.store.state.alarms import Progress
from envbridge.store.state.tables import PAGE
from envbridge.tasks import attempt, background, repeat
from envproto.record import Record

GATHER = 0.2
"""Seconds between reads while records flow. They are then still in the store's cache."""
SWEEP_EVERY = 2.0
"""Seconds between looks for overdue stations, or a second for each thousand stations if that is longer."""

_RECORDS = Counter("envbridge_alarms", "Alarms raised and cleared", ["rule", "state"])


@asynccontextmanager
async def running(context: Context) -> AsyncIterator[None]:
    processor, wake = AlarmProcessor(context), asyncio.Event()

    def log_grew(_: bytes) -> None:
        if processor.has_rules:
            wake.set()

    async def judge_alarms() -> None:
        await processor.step()
        await asyncio.sleep(GATHER)

    with context.registry.watching(processor.settings_changed), context.store.signals.listening(RECORDS, log_grew):
        try:
            async with background(repeat(judge_alarms, PACE, wake)):
                yield
        finally:
            await attempt(processor.leave)


class AlarmProcessor:
    """Holds the lease, and a `_Term` for as long as what it has in memory agrees with the store."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._term: _Term | None = None
        self._lease = Lease(context.store, JOB, LEASE)
        self._between_steps = False

    @property
    def has_rules(self) -> bool:
        return bool(self._term and self._term.judge.watches)

    def settings_changed(self, stations: Iterable[str]) -> None:
        if self._term:
            self._term.judge.settings_changed(stations)

    async def step(self) -> None:
        """Judges the records that are in the log now."""
        if not self._between_steps:  # The last one broke off, and its write may or may not have landed.
            self._term = None
        self._between_steps = False
        end = await self._context.store.consumer(JOB).end()
        await self._context.registry.refresh()  # Limits that were set before those records came must apply to them.
        while await self._leads():
            self._term = self._term or await _Term.take_over(self._context)
            if await self._term.advance(end):
                break
        self._between_steps = True

    async def leave(self) -> None:
        if self._term and self._between_steps and await self._leads():
            await self._term.save()
        await self._lease.release()

    async def _leads(self) -> bool:
        if not (held := await self._lease.hold()):
            self._term = None
        return held


class _Term:
    """One unbroken spell in which a process holds the lease."""

    def __init__(self, context: Context, progress: Progress, judge: Judge) -> None:
        self._context = context
        self._store = context.store
        self._consumer = context.store.consumer(JOB)
        self._progress = progress
        self._cursors = list(progress.cursors)
        self._save_at = time.monotonic() + SAVE_EVERY
        self._swept = 0.0
        self.judge = judge

    @classmethod
    async def take_over(cls, context: Context) -> "_Term":
        store = context.store
        old = await store.alarms.progress()
        # The log forgets its duplicates after a day, so it is asked.
        await _send(context, [each for each in old.unsent if not await store.history.find(each.station, each.id)])
        progress = await store.alarms.commit(old, old.cursors)  # From here on, no other process can write.
        return cls(context, progress, Judge(context, await store.alarms.states()))

    async def advance(self, end: list[int]) -> bool:
        """Judges a page of records, and says whether it has reached `end`."""
        judge, page = self.judge, []
        judge.review()
        if not judge.watches:
            self._cursors = list(map(max, self._cursors, end))
        elif not all(map(ge, self._cursors, end)):
            page = await self._consumer.read(self._cursors, PAGE)
            for stored in page:
                judge.record(stored)
                self._cursors[stored.partition] = stored.seq
            await asyncio.sleep(0)  # A read from the cache does not yield, and acknowledgements must not wait.
        await self._publish()
        if done := not page or all(map(ge, self._cursors, end)):
            await self._sweep()
        if time.monotonic() >= self._save_at:
            await self.save()
        return done

    async def _sweep(self) -> None:
        context, now = self._context, self._context.clock()
        wait = max(SWEEP_EVERY, len(self.judge.states) / 1000)
        if abs(now - self._swept) < wait or all(rule.rule != OVERDUE for rule in self.judge.watches.rules):
            return
        self._swept = now
        schedules = Schedules(context.config, context.registry, await self._store.uptimes.all())
        index = StationIndex(self._store, context.registry)  # A new one, so that its presences are fresh.
        presences = await index.presences()
        listed = [station for station, state in (await index.states()).items() if state != "pending"]
        for start in range(0, len(listed), PAGE):
            for station in listed[start : start + PAGE]:
                self.judge.silence(station, presences.get(station), schedules)
            await self._publish()
            await asyncio.sleep(0)
        for station in self.judge.states.keys() - set(listed):
            self.judge.unlisted(station)
        await self._publish()

    async def _publish(self) -> None:
        judge = self.judge
        if judge.urgent:
            stations, records, judge.urgent, judge.decided = judge.urgent, judge.decided, set(), []
            await self._commit(self._progress.cursors, stations, records)
            if records:
                await _send(self._context, records)
                await self._commit(self._progress.cursors)

    async def save(self) -> None:
        """Saves every state, and then the cursors."""
        unsaved = list(self.judge.unsaved)
        for start in range(0, len(unsaved), PAGE):
            await self._commit(self._progress.cursors, unsaved[start : start + PAGE])
        if self._cursors != self._progress.cursors:
            await self._commit(self._cursors)
        await self._consumer.commit(self._cursors)
        self._save_at = time.monotonic() + SAVE_EVERY

    async def _commit(self, cursors: list[int], stations: Iterable[str] = (), new: Sequence[Record] = ()) -> None:
        states = [self.judge.states[station] for station in stations]
        self._progress = await self._store.alarms.commit(self._progress, cursors, states, new)
        self.judge.unsaved.difference_update(stations)


async def _send(context: Context, records: list[Record]) -> None:
    for record in records:  # First, since whoever takes over repeats only the records that the log lacks.
        await queue_command(context, record)
    if records:
        # A full store frees only what this processor has read, so waiting for room could last for ever.
        await context.store.writer.add_despite_limit([entry(record) for record in records])
    for alarm in filter(None, (record.alarm for record in records)):
        _RECORDS.labels(alarm.rule, alarm.state).inc()
