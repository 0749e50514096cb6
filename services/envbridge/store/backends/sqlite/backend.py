"""The `Database` interface, implemented as SQLite queries."""

import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from msgspec.structs import replace

from envbridge.config import ConfigError
from envbridge.store import codec
from envbridge.store.backends.sqlite import documents, file, rows
from envbridge.store.backends.sqlite.appender import Appender
from envbridge.store.backends.sqlite.documents import Changes
from envbridge.store.backends.sqlite.engine import Engine
from envbridge.store.backends.sqlite.maintenance import exclusive
from envbridge.store.backends.sqlite.rebuilder import Rebuilder
from envbridge.store.backends.sqlite.sql import Connection, select
from envbridge.store.losses import Findings
from envbridge.store.types import MAX_SHAPES, Extent, Listener, Page, Row, StoreError, Usage, key_range
from envbridge.tasks import attempt, background, repeat
from envproto.record import KINDS, Kind, id_second

T = TypeVar("T")

SYNC_DOCUMENTS = 5.0
"""Seconds for which cursors and the like stay unsynced, unless `sync_interval` is longer."""
_TICK = 1.0
_SEARCH_SPAN = 100_000  # records that one step of a removal looks through


class Sqlite:
    """A `Database` in one file, for one process."""

    partitions = 1

    def __init__(self, engine: Engine, sync_interval: float, listener: Listener) -> None:
        self._engine = engine
        self._rebuilder = Rebuilder(engine)
        self._sync_interval = sync_interval
        self._listener = listener
        self._leases: dict[str, tuple[str, float]] = {}
        self._removed: dict[str, int] = {}
        """By kind, a seq up to which no record is left in the file that `_removed_by` writes."""
        self._removed_by = engine.appender
        self._sync_due: float | None = None
        self._sync_failed = False
        self._resources = AsyncExitStack()

    @classmethod
    async def open(cls, directory: Path, sync_interval: float, listener: Listener, findings: Findings) -> Self:
        async with AsyncExitStack() as stack:
            try:
                stack.enter_context(exclusive(directory))
                engine = Engine(directory / file.NAME, findings)
            except (OSError, sqlite3.Error) as error:
                raise ConfigError(f"cannot open the store in {directory}: {error}; check data_dir") from None
            self = cls(engine, sync_interval, listener)
            stack.callback(engine.close)
            stack.push_async_callback(attempt, self._sync)
            await stack.enter_async_context(background(repeat(self._sync_if_due, _TICK), self._rebuilder.run()))
            self._resources = stack.pop_all()
        return self

    async def close(self) -> None:
        await self._resources.aclose()

    async def write(self, rows: Sequence[Row], sync: bool) -> int:
        # After a failed sync, stop deferring writes, so that the writer sees the fault and applies backpressure.
        sync = sync or not self._sync_interval or self._sync_failed
        stored = await self._engine.write(lambda appender, db: appender.append(db, rows, sync), acknowledged=True)
        if not sync:
            self._sync_within(self._sync_interval)
        return stored

    def _sync_within(self, seconds: float) -> None:
        due = time.monotonic() + seconds - _TICK
        self._sync_due = min(self._sync_due or due, due)

    async def _sync_if_due(self) -> None:
        if not self._engine.write_lock.locked():
            self._engine.check_files()
        if self._sync_failed or (self._sync_due and time.monotonic() >= self._sync_due):
            await self._sync()

    async def _sync(self) -> None:
        self._sync_due = None
        try:
            await self._engine.write(Appender.sync)
        except StoreError:
            self._sync_failed = True
            raise
        self._sync_failed = False

    async def extents(self) -> list[Extent]:
        return [Extent([(0, self._engine.appender.head)])]

    async def read(self, after: Mapping[int, int], limit: int) -> list[Row]:
        engine, start = self._engine, after[0]
        unsynced, synced = engine.appender.unsynced_rows, engine.appender.synced_head

        def stored(db: Connection) -> Page[Row]:
            return engine.salvage.records(db, start, synced, limit, lambda: engine.appender.holes)

        found = await engine.read(stored) if start < synced else Page()
        if not found.more:
            found += [row for row in unsynced if row.seq > max(start, synced)][: limit - len(found)]
        return found

    async def history(self, station: str, kind: Kind, after: tuple[int, int], until: int, limit: int) -> Page[Row]:
        query = """SELECT records.* FROM history AS h CROSS JOIN records USING (seq)
            WHERE h.station = ?1 AND h.kind = ?2 AND h.time BETWEEN ?3 AND ?5 AND (h.time > ?3 OR seq > ?4)
              AND NOT EXISTS (SELECT 1 FROM history
                  WHERE station = ?1 AND kind = ?2 AND time = h.time AND tag = h.tag AND seq < h.seq)
            ORDER BY h.time, seq LIMIT ?6"""
        return await self._search(rows.fetch, limit, query, station, kind, *after, until, limit)

    async def stamps(self, station: str, kind: Kind, start: int, end: int) -> list[int]:
        query = (
            "SELECT DISTINCT time FROM history WHERE station = ? AND kind = ? AND time BETWEEN ? AND ? ORDER BY time"
        )
        return await self._search(select, "time", int, query, station, kind, start, end)

    async def stations(self) -> set[str]:
        # One look-up for each station, where DISTINCT might read the whole index.
        query = """WITH RECURSIVE found(station) AS (SELECT min(station) FROM history UNION ALL
            SELECT (SELECT min(station) FROM history WHERE station > found.station) FROM found WHERE station NOTNULL)
            SELECT station FROM found WHERE station NOTNULL"""
        return set(await self._search(select, "json_quote(station)", str, query))

    async def latest(self, station: str, now: int) -> list[Row]:
        query = """SELECT records.* FROM (SELECT seq FROM latest WHERE station = ? ORDER BY time DESC, seq DESC LIMIT ?)
            CROSS JOIN records USING (seq)"""
        return await self._search(rows.fetch, MAX_SHAPES, query, station, MAX_SHAPES)

    async def find(self, station: str, identifier: str) -> Row | None:
        query = f"""SELECT * FROM records WHERE seq = (SELECT seq FROM history
            WHERE station = ?1 AND kind IN {KINDS} AND time BETWEEN ?2 AND ?2 + 999 AND tag = ?3)"""
        found = await self._search(rows.fetch, 1, query, station, id_second(identifier) * 1000, codec.tag(identifier))
        return found[0] if found else None

    async def _search(self, function: Callable[..., T], *args: Any) -> T:
        if self._engine.appender.behind:
            await self._engine.write(Appender.index)
        return await self._engine.read(function, *args, search=True)

    async def remove(self, kind: Kind, through: Sequence[int], limit: int) -> int:
        """There is no index by kind, so each kind's search resumes where its last one ended."""
        engine = self._engine
        if engine.appender.unsynced_rows and engine.appender.unsynced_rows[0].seq <= through[0]:
            await self._sync()
        while True:
            if (appender := engine.appender) is not self._removed_by:
                # Start over: a rebuilt file may again hold records that were removed during the copy.
                self._removed, self._removed_by = {}, appender
            removed = self._removed
            if (start := removed.setdefault(kind, appender.counters.get(kind, 0))) >= through[0]:
                return 0
            seqs, end = await engine.read(_of_kind, kind, start, through[0], limit, search=True)
            count = await engine.write(partial(_delete, appender, kind, seqs, end)) if seqs else 0
            removed[kind] = end
            if count:
                return count

    async def usage(self) -> Usage:
        if problem := self._engine.problem:
            return Usage(0, None, (problem,), problem)
        found = await self._engine.read(file.usage, self._engine.path)
        return replace(found, warnings=(self._rebuilder.state,) if self._rebuilder.state else ())

    async def compact(self) -> None:
        if not self._engine.problem and await self._engine.read(file.needs_compacting):
            await self._engine.write(lambda _, db: file.compact(db))

    async def get(self, table: str, keys: Sequence[str]) -> list[bytes | None]:
        unsynced = self._unsynced(table)
        stored = await self._engine.read(documents.get, table, keys)
        return list(map(unsynced.get, keys, stored))

    async def scan(
        self, table: str, prefix: str, after: str | None, limit: int, reverse: bool
    ) -> Page[tuple[str, bytes]]:
        low, high = key_range(prefix, after, reverse)
        return await self._engine.read(documents.scan, table, low, high, limit, reverse, self._unsynced(table))

    async def count(self, table: str, prefix: str) -> int:
        return await self._engine.read(documents.count, table, *key_range(prefix), self._unsynced(table))

    def _unsynced(self, table: str) -> Changes:
        return self._engine.appender.unsynced_documents.get(table, {})

    async def change(self, table: str, put: Changes, expect: Changes, sync: bool) -> bool:
        if not sync:
            self._sync_within(max(self._sync_interval, SYNC_DOCUMENTS))
        return await self._engine.write(lambda appender, db: appender.change(db, table, put, expect, sync), sync)

    async def hold(self, names: Sequence[str], holder: str, seconds: float) -> list[str]:
        now = time.monotonic()
        self._leases = {name: lease for name, lease in self._leases.items() if lease[1] > now}
        free = [name for name in names if self._leases.get(name, (holder,))[0] == holder]
        self._leases.update(dict.fromkeys(free, (holder, now + seconds)))
        return free

    async def holders(self, prefix: str) -> dict[str, str]:
        now = time.monotonic()
        return {name: holder for name, (holder, end) in self._leases.items() if end > now and name.startswith(prefix)}

    def signal(self, channel: str, message: bytes) -> None:
        self._listener(channel, message)


def _delete(searched: Appender, kind: Kind, seqs: list[int], through: int, appender: Appender, db: Connection) -> int:
    """Does nothing if the file was rebuilt since the search."""
    return appender.delete(db, kind, seqs, through) if appender is searched else 0


def _of_kind(db: Connection, kind: Kind, after: int, through: int, limit: int) -> tuple[list[int], int]:
    """The next seqs of that kind, and the seq up to which the search went."""
    first = select(db, "seq", int, "SELECT seq FROM records WHERE seq > ? ORDER BY seq LIMIT 1", after)
    end = min(through, first[0] + _SEARCH_SPAN) if first else through
    query = "SELECT seq FROM records WHERE seq > ? AND seq <= ? AND kind = ? ORDER BY seq LIMIT ?"
    seqs = select(db, "seq", int, query, after, end, kind, limit)
    return seqs, seqs[-1] if len(seqs) == limit else end
