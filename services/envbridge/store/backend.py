"""The layer over a database that compresses what is written and checks what is read."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import cast

from msgspec import Raw

from envbridge.store import codec
from envbridge.store.backends.base import Database
from envbridge.store.losses import Findings, damaged_document, damaged_row
from envbridge.store.recent import Recent
from envbridge.store.types import MAX_READ, Entry, Page, Row, Stored, take_page
from envproto.record import Kind


class Backend:
    """A `Database` with compression and checksums. A damaged record or document is reported and left out."""

    def __init__(self, database: Database, findings: Findings, clock: Callable[[], float]) -> None:
        self._database = database
        self._findings = findings
        self.clock = clock
        self._codec = codec.Codec()
        self._recent = Recent()
        self.partitions = database.partitions
        self.keeps_recent = database.partitions == 1
        """Whether the newest records are read from memory. On a shared database, other processes write too."""
        self.extents = database.extents
        self.stamps = database.stamps
        self.stations = database.stations
        self.usage = database.usage
        self.compact = database.compact
        self.count = database.count
        self.hold = database.hold
        self.holders = database.holders
        self.signal = database.signal

    async def write(self, entries: Sequence[Entry], sync: bool = True) -> int:
        rows = self._codec.pack(entries)
        stored = await self._database.write(rows, sync)
        self._recent.add(entries, rows)
        return stored

    async def remove(self, kind: Kind, through: Sequence[int], limit: int) -> int:
        if count := await self._database.remove(kind, through, limit):
            self._recent.clear()
        return count

    async def heads(self) -> list[int]:
        """The highest `seq` that each partition has ever stored."""
        return [extent.head for extent in await self.extents()]

    async def read(self, after: Mapping[int, int], limit: int) -> list[Stored]:
        if self.keeps_recent and after and (recent := self._recent.read(after[0], limit)):
            return recent
        records: list[Stored] = []
        while after and (rows := await self._database.read(after, limit)):
            last = {row.partition: row.seq for row in rows}
            share, sizes = MAX_READ // len(last), Counter[int]()
            for row in rows:
                if sizes[row.partition] < share and (record := self._record(row)):
                    records.append(record)
                    sizes[row.partition] += len(record.body)
            after = {partition: seq for partition, seq in last.items() if not sizes[partition]}  # all were damaged
        return records

    async def history(self, station: str, kind: Kind, after: tuple[int, int], until: int, limit: int) -> Page[Stored]:
        while True:
            rows = await self._database.history(station, kind, after, until, limit)
            page = take_page(self._records(rows), limit, lambda record: len(record.body))
            page.more |= rows.more
            if page or not rows.more:
                return page
            after = max(after, (rows[-1].time, rows[-1].seq))

    async def latest(self, station: str) -> list[Stored]:
        rows = await self._database.latest(station, int(self.clock() * 1000))
        return take_page(self._records(rows), len(rows), lambda record: len(record.body))

    async def find(self, station: str, identifier: str) -> tuple[Stored, bytes] | None:
        row = await self._database.find(station, identifier)
        record = self._record(row) if row else None
        return (record, self._codec.unpack(row)[1]) if row and record else None

    def _records(self, rows: Iterable[Row]) -> Iterator[Stored]:
        return filter(None, map(self._record, rows))

    def _record(self, row: Row) -> Stored | None:
        if not codec.is_intact(row):
            self._findings.add(damaged_row(row))
            return None
        body = Raw(self._codec.unpack(row)[0])
        return Stored(row.partition, row.seq, row.station, cast(Kind, row.kind), row.time, row.received, body)

    async def get(self, table: str, keys: Sequence[str]) -> list[bytes | None]:
        while True:
            found = await self._database.get(table, keys)
            if not await self._set_aside_damaged(table, zip(keys, found, strict=True)):
                return found

    async def scan(
        self, table: str, prefix: str, after: str | None, limit: int, reverse: bool = False
    ) -> Page[tuple[str, bytes]]:
        while True:
            found = await self._database.scan(table, prefix, after, limit, reverse)
            if not await self._set_aside_damaged(table, found):
                return found

    async def change(
        self, table: str, put: Mapping[str, bytes | None], expect: Mapping[str, bytes | None], sync: bool = True
    ) -> bool:
        """Compare-and-swap. The documents in `expect` must be as `get` returned them."""
        sealed = {key: document and codec.seal(key, document) for key, document in put.items()}
        return await self._database.change(table, sealed, expect, sync)

    async def _set_aside_damaged(self, table: str, found: Iterable[tuple[str, bytes | None]]) -> bool:
        damaged = {key: raw for key, raw in found if raw is not None and not codec.is_intact_document(key, raw)}
        for key, raw in damaged.items():
            self._findings.add(damaged_document(table, key, raw))
        return bool(damaged) and await self._database.change(table, dict.fromkeys(damaged), {}, True)
