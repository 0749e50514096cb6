"""Derives minute, hour and day records for the stations that have `statistics`.

The processor follows the store's log. Each record marks its period as open, and a period is summarised from the
stored records once the clock has passed its end. Only periods with data are ever looked at, so neither a
long stop nor a wild clock needs a case of its own.
"""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from operator import ge

import msgspec
from msgspec.structs import replace
from prometheus_client import Counter

from envbridge.app.consumers import STATISTICS as JOB
from envbridge.app.context import Context
from envbridge.processors.lease import Lease
from envbridge.stations.maintenance import (
    LONGEST_MINUTE,
    Outage,
    flagged,
    from_frame,
    outage_key,
    outage_table,
    service_flags,
)
from envbridge.stations.readings import readings_for
from envbridge.store import Stored, entry
from envbridge.store.clock import can_be_true
from envbridge.store.log.history import decode
from envbridge.store.state.tables import key
from envbridge.tasks import attempt, background, repeat
from envproto.builder import received_at
from envproto.record import Kind, Period, Record
from envproto.statistics import MARGIN, SOURCE_KIND, Options, Statistic, periods, standing, summarise
from envproto.statistics.revisions import REVISED, replaces
from envproto.statistics.running_time import runtime_record

__all__ = ["running"]

LEASE = 30.0
PACE = 1.0
GRACE = 5.0
"""Seconds after a period's end in which its last readings may still arrive."""
MAX_LAG = 600.0
"""How much longer a period may wait for a station whose data has been arriving behind its stamps."""
QUIET = 30.0
"""Seconds without a further late reading before its period is summarised, so that a backlog gives one record."""
HORIZON = 31 * 86400
"""A reading stamped further than this from its arrival opens no period."""

_SAVE_EVERY = 60.0
_PAGE = 2000
_MADE_INTO = {source: kind for kind, source in SOURCE_KIND.items()}
_LONGEST = {"minute": LONGEST_MINUTE, "hour": timedelta(hours=1), "day": timedelta(hours=26)}

_MADE = Counter("envbridge_statistics", "Minute, hour and day records derived", ["kind"])


class _Open(msgspec.Struct, omit_defaults=True):
    """A period with records that no statistic reflects yet."""

    station: str
    kind: Statistic
    period: Period
    due: float
    late: bool = False
    out_of_service: list[Outage] = []
    ended: list[Outage] = []
    """Outages that have ended. If the code is marked again, the readings in between stay valid."""

    @property
    def key(self) -> tuple[str, Statistic, datetime]:
        return self.station, self.kind, self.period.start

    def note(self, marks: dict[str, str], stamp: int) -> None:
        """Records the maintenance flags that were in force when a record with that stamp arrived."""
        self.ended += [each for each in self.out_of_service if marks.get(each.code) != each.flag]
        going = {each.code: each for each in self.out_of_service if marks.get(each.code) == each.flag}
        for code, flag in marks.items():
            outage = going.setdefault(code, Outage(code, flag, stamp, stamp))
            outage.first, outage.last = min(outage.first, stamp), max(outage.last, stamp)
        self.out_of_service = list(going.values())


class _Progress(msgspec.Struct):
    cursors: list[int]
    open: list[_Open] = []


@asynccontextmanager
async def running(context: Context) -> AsyncIterator[None]:
    processor = _Processor(context)
    try:
        async with background(repeat(processor.step, PACE)):
            yield
    finally:
        await attempt(processor.leave)


class _Processor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._table = context.store.table(JOB, _Progress)
        self._consumer = context.store.consumer(JOB)
        self._cursors: list[int] = []
        """Empty while another process holds the lease."""
        self._open: dict[tuple[str, Statistic, datetime], _Open] = {}
        self._made: set[str] = set()
        """Our own records that are not yet read back from the log."""
        self._saved: list[int] = []
        self._save_at = 0.0
        self._lease = Lease(context.store, JOB, LEASE)

    async def step(self) -> None:
        if not await self._leads():
            return
        if not self._cursors:
            progress = await self._table.get(JOB) or _Progress(self._consumer.start)
            self._cursors, self._saved = progress.cursors, list(progress.cursors)
            self._open = {each.key: each for each in progress.open}
        if any(station.statistics for station in self._context.registry.stations.values()):
            await self._catch_up()
        elif time.monotonic() >= self._save_at:
            self._cursors, self._open = await self._consumer.end(), {}
        if self._cursors and time.monotonic() >= self._save_at:
            await self._save()
            await self._consumer.commit(self._saved)  # only now, when no period that is due is left open

    async def leave(self) -> None:
        if self._cursors and await self._leads():
            await self._save()
            await self._lease.release()

    async def _leads(self) -> bool:
        if not (held := await self._lease.hold()):
            self._cursors = []
        return held

    async def _save(self) -> None:
        """Saves progress. Once a minute is enough: a replay after a crash stores no record twice."""
        if self._cursors and self._cursors != self._saved:
            cursors = list(self._cursors)
            await self._table.put({JOB: _Progress(cursors, list(self._open.values()))}, sync=False)
            self._saved = cursors
        self._save_at = time.monotonic() + _SAVE_EVERY

    async def _catch_up(self) -> None:
        now = self._context.clock()
        await self._follow()
        if any(each.due <= now for each in self._open.values()):
            await self._store.writer.add(())  # readings that were taken in time may still wait for their commit
            await self._follow()
        for kind in SOURCE_KIND:
            due = self._due(kind, now)
            for start in range(0, len(due), 50):
                if not self._cursors or not await self._leads():
                    return
                await self._close(due[start : start + 50], now)
            if due:
                await self._follow()
                self._made.clear()

    async def _follow(self) -> None:
        end = await self._consumer.end()
        while self._cursors and await self._leads():
            page = await self._consumer.read(self._cursors, _PAGE)
            for stored in page:
                self._note(stored)
                self._cursors[stored.partition] = stored.seq
            if not page or all(map(ge, self._cursors, end)):
                return

    def _note(self, stored: Stored) -> None:
        station, kind = self._context.registry.stations.get(stored.station), _MADE_INTO.get(stored.kind)
        if not (station and station.statistics and kind):
            return
        ahead = (stored.time - stored.received) / 1000
        too_early = ahead > HORIZON and can_be_true(stored.received / 1000)  # else the wrong clock was ours
        if too_early or (kind == "minute" and ahead < -HORIZON):
            return
        period, lag = self._place(station.id, station.statistics, kind, stored)
        end, received = period.end.timestamp(), stored.received / 1000
        opened = _Open(station.id, kind, period, end)
        opened = self._open.setdefault(opened.key, opened)
        opened.due = end + GRACE + min(2 * max(lag, 0), MAX_LAG)
        if kind == "minute" and received > end + GRACE:
            opened.late, opened.due = True, max(opened.due, received + QUIET)
        if (station.maintenance or opened.out_of_service) and from_frame(decode(stored)):
            opened.note(service_flags(station), stored.time)

    def _place(self, station: str, options: Options, kind: Statistic, stored: Stored) -> tuple[Period, float]:
        """The period that a record belongs to, and how many seconds behind it came."""
        # With end stamps, a time on a boundary belongs to the period before it.
        moment = datetime.fromtimestamp((stored.time - (options.method == "ambient-air")) / 1000, UTC)
        lag = (stored.received - stored.time) / 1000
        if kind != "minute" and (record := decode(stored)).period:
            moment = record.period.start
            lag = 0 if record.id in self._made else (record.received - record.period.end).total_seconds()
        zone = self._context.registry.peer(station).zone
        return next(periods(kind, options, moment, moment + _LONGEST[kind], zone)), lag

    def _due(self, kind: Statistic, now: float) -> list[_Open]:
        """A period waits for the shorter ones inside it."""
        due = [each for each in self._open.values() if each.kind == kind and each.due <= now]
        if due and kind != "minute":
            shorter: dict[str, list[datetime]] = {}
            for each in self._open.values():
                if each.kind in ("minute", SOURCE_KIND[kind]):
                    shorter.setdefault(each.station, []).append(each.period.start)
            due = [d for d in due if not any(d.period.start <= at < d.period.end for at in shorter.get(d.station, ()))]
        return sorted(due, key=lambda each: each.period.start)

    async def _close(self, due: list[_Open], now: float) -> None:
        records = []
        for each in due:
            station = self._context.registry.stations.get(each.station)
            if station and station.statistics:
                made = await self._summaries(each, station.statistics, now)
                records += [new for record in made if (new := await self._if_new(each, record, now))]
        await self._store.writer.add([entry(record) for record in records])
        for record in records:
            self._made.add(record.id)
            _MADE.labels(record.kind).inc()
        for each in due:
            del self._open[each.key]

    async def _summaries(self, opened: _Open, options: Options, now: float) -> list[Record]:
        kind, period = opened.kind, opened.period
        devices = [device for device in self._context.config.devices if device.station == opened.station]
        options = options.polled_every({code: each.interval for each in devices for code in each.instrument.codes})
        outages = await self._all_outages(opened)
        if kind == "minute":
            lower = await readings_for(self._store, opened.station, period, options)
        else:
            lower = await self._records(opened, SOURCE_KIND[kind])
        sources = [flagged(r, outages) for r in standing(lower)]
        received = received_at(now, self._context.registry.peer(opened.station).zone)
        record = summarise(kind, period, sources, options, received)
        runtime = runtime_record(record) if record and kind == "day" else None
        return [each for each in (record, runtime) if each]

    async def _if_new(self, opened: _Open, record: Record, now: float) -> Record | None:
        """The record to store, if any: one for a period that already has one is a revision."""
        earlier = [other for other in await self._records(opened, record.kind) if replaces(record, other)]
        if earlier and (not self._may_revise(opened, now) or any(record.id == other.id for other in earlier)):
            return None
        return replace(record, warnings=[*(record.warnings or ()), REVISED]) if earlier else record

    async def _all_outages(self, opened: _Open) -> list[Outage]:
        """They are kept as long as the readings, so that a revision does not count flagged ones as valid."""
        noted = opened.ended + opened.out_of_service
        if opened.kind == "minute" and not (opened.late or noted):
            return []
        table, start = outage_table(self._store, opened.kind), opened.period.start.timestamp()
        at = outage_key(opened.station, start)
        kept = await table.get(at) or []
        if new := [outage for outage in noted if outage not in kept]:
            retention = self._context.config.store.retention()[SOURCE_KIND[opened.kind]]
            oldest = outage_key(opened.station, start - retention)
            expired = [old for old, _ in await table.page(key(opened.station, ""), limit=10) if old < oldest]
            await table.put({**dict.fromkeys(expired), at: kept + new})
        return kept + new

    def _may_revise(self, opened: _Open, now: float) -> bool:
        """Readings that are on time for a period already summarised mean that the clock has stepped back."""
        kept = self._context.config.store.retention()[SOURCE_KIND[opened.kind]]
        return (opened.late or opened.kind != "minute") and opened.period.start.timestamp() > now - kept

    async def _records(self, opened: _Open, kind: Kind) -> list[Record]:
        start, end = (int(moment.timestamp() * 1000) for moment in (opened.period.start, opened.period.end))
        pages = self._store.history.pages(opened.station, [kind], start - MARGIN * 1000, end + MARGIN * 1000)
        return [decode(stored) async for page in pages for stored in page]
