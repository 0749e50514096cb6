"""A station's day and month tables, from its stored hours and days."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import date, datetime, tzinfo
from typing import Annotated, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from envbridge.config.stations import Station
from envbridge.stations.registry import Registry
from envbridge.stations.series import series_of
from envbridge.stations.times import DAY, HOUR, SECOND, day_edges, local_time
from envbridge.stations.windows import windows_of
from envbridge.store import Store
from envbridge.store.log.history import decode
from envbridge.tasks import paced
from envproto.alarms.readings import find_reading
from envproto.record import Kind
from envproto.reports.tables import Column, Table
from envproto.reports.windows import Windows, WindowType

MAX_COLUMNS = 200
MAX_NOTES = 10


class TooWide(Exception):
    """A table would have more than MAX_COLUMNS."""


class Note(msgspec.Struct):
    """A window that overlaps a row."""

    type: WindowType
    reason: str


class Row(msgspec.Struct):
    """An hour of a day, or a day of a month."""

    start: datetime
    end: datetime
    windows: Annotated[list[Note], Meta(description=f"The first {MAX_NOTES}")]
    expired: Annotated[bool, Meta(description="It or its hours are past their retention, so records may be gone")]


class EmissionTable(msgspec.Struct, kw_only=True):
    """One station's hours of a day, or days of a month."""

    station: str
    name: str | None
    st: str | None
    dialect: str | None
    table: Literal["day", "month"]
    rows: list[Row]
    columns: list[Column]


class Emissions:
    """Makes one station's tables. `codes`, if any, are the only ones to show."""

    def __init__(self, store: Store, registry: Registry, station: str, codes: Sequence[str] = ()) -> None:
        self._store = store
        self._registry = registry
        self._station = station
        self._codes = codes
        self._settings = registry.stations.get(station) or Station(id="unregistered")
        self._peer = registry.peer(station)

    async def day_tables(self, days: Sequence[date]) -> list[EmissionTable]:
        windows = await windows_of(self._store, self._station)
        return [await self._view("day", table, windows) async for table in paced(await self._hours(days, windows))]

    async def month_table(self, days: Sequence[date]) -> EmissionTable:
        windows = await windows_of(self._store, self._station)
        month = self._table("day", day_edges(days, self._peer.zone), windows)
        await self._fill("day", [month])
        async for row, day in paced(enumerate(await self._hours(days, windows))):
            month.st, month.dialect = month.st or day.st, month.dialect or day.dialect
            month.add_hours(row, day.columns(), self._settings.hour_interval)
            _check_width(month)
        return await self._view("month", month, windows)

    async def _hours(self, days: Sequence[date], windows: Windows) -> list[Table]:
        edges = day_edges(days, self._peer.zone)
        tables = [self._table("hour", range(edges[n], edges[n + 1] + 1, HOUR), windows) for n in range(len(days))]
        await self._fill("hour", tables)
        return tables

    def _table(self, kind: Kind, edges: Sequence[int], windows: Windows) -> Table:
        return Table(kind, edges, self._settings.limits, windows, self._peer.own_codes())

    async def _fill(self, kind: Kind, tables: list[Table]) -> None:
        """Puts each record in the row in which its period starts, as completeness counts it."""
        rows = [(table, row) for table in tables for row in range(len(table.periods))]
        edges = [table.periods[row][0] for table, row in rows] + [tables[-1].periods[-1][1]]
        series = await series_of(self._store, self._registry, self._station, [kind])
        async for page in self._store.history.pages(self._station, [kind], max(0, edges[0] - DAY), edges[-1] + DAY):
            async for stored in paced(page):
                record = decode(stored)
                if series:
                    start = stored.time - series[0].first_stamp(0)
                else:
                    start = int(record.period.start.timestamp() * SECOND) if record.period else stored.time
                if edges[0] <= start < edges[-1]:
                    if self._codes:
                        wanted = filter(None, (find_reading(record.values, code, record.st) for code in self._codes))
                        record = replace(record, values={sent: record.values[sent] for sent in wanted})
                    table, row = rows[bisect_right(edges, start) - 1]
                    table.add(row, record)
                    _check_width(table)

    async def _view(self, kind: Literal["day", "month"], table: Table, windows: Windows) -> EmissionTable:
        sources: list[Kind] = ["hour"] if kind == "day" else ["hour", "day"]
        floor = max([await self._store.retention.kept_since(each) for each in sources]) * SECOND
        return EmissionTable(
            station=self._station,
            name=self._settings.name,
            st=table.st or self._settings.st,
            dialect=table.dialect,
            table=kind,
            rows=[_row(start, end, windows, start < floor, self._peer.zone) for start, end in table.periods],
            columns=table.columns(),
        )


def _check_width(table: Table) -> None:
    if table.width > MAX_COLUMNS:
        raise TooWide


def _row(start: int, end: int, windows: Windows, expired: bool, here: tzinfo) -> Row:
    notes = [Note(each.type, each.reason) for each in windows.all if each.start < end and start < each.end]
    return Row(local_time(start, here), local_time(end, here), notes[:MAX_NOTES], expired)
