"""The delivery report: which records came, of those that were due."""

from collections.abc import Iterable
from datetime import date, datetime, tzinfo
from typing import Annotated

import msgspec
from msgspec import Meta

from envbridge.api.access import AppContext, Stations, TagFilteredUser
from envbridge.api.inputs import (
    Cursor,
    StationFilter,
)
from envbridge.api.reporting import FirstDay, LastDay, StationLimit, days_between, stations_of_page
from envbridge.api.routing import Page, Routes
from envbridge.app.context import Context
from envbridge.processors import backfill
from envbridge.stations.completeness import Tally, count_commands, tally
from envbridge.stations.series import Series, series_of
from envbridge.stations.times import SECOND, day_edges, local_time
from envbridge.stations.validity import count_valid, graded_series, owed_codes
from envbridge.store.state.tables import key
from envbridge.tasks import paced
from envproto.alarms.limits import JudgedKind
from envproto.record import READING_KINDS, Kind
from envproto.reports.rates import Count

MAX_GAPS = 100
MARK = 0.97
ASSESSMENT = "szy206"  # a released key, named after the first protocol that was assessed

routes = Routes("Completeness")


class GapView(msgspec.Struct, gc=False):
    """The time stamps of the first and last missing record."""

    start: datetime = msgspec.field(name="from")
    end: datetime = msgspec.field(name="to")
    missing: int
    given_up: Annotated[bool, Meta(description="Backfill asked for it, and the station could not give it")]


class DayRow(msgspec.Struct, kw_only=True):
    """Expected and received records of one station, kind and day."""

    station: str
    day: date
    kind: Kind
    interval: Annotated[int, Meta(description="Seconds between records")]
    expected: int
    received: int
    rate: Annotated[float, Meta(description="From 0 to 1")]
    gaps: Annotated[list[GapView], Meta(description=f"The first {MAX_GAPS}")]
    gap_count: int
    fetched_by: Annotated[str | None, Meta(description="The command that can fetch its gaps, if any")] = None


class Rate(msgspec.Struct):
    """A graded rate and its target. With nothing expected, `rate` and `met` are null."""

    expected: int
    received: int
    rate: float | None
    mark: float
    met: bool | None


class Assessment(msgspec.Struct):
    """`delivery` counts timed reports. `commands` counts settings and controls sent, and those carried out."""

    delivery: Rate
    commands: Rate


class StationRow(msgspec.Struct, kw_only=True):
    """One station's totals."""

    station: str
    name: str | None
    expected: int
    received: int
    rate: Annotated[float | None, Meta(description="Of arrival: a record that is flagged as a fault counts")]
    valid_rate: Annotated[float | None, Meta(description="The valid-transmission rate of its hours")] = None
    ungraded: Annotated[list[Kind], Meta(description="Kinds that it sends at an interval that is not known")]
    expired_before: Annotated[
        dict[Kind, datetime],
        Meta(description="The kinds whose retention these days reach back past, and where it ends"),
    ] = {}
    assessment: Assessment | None = msgspec.field(name=ASSESSMENT)


class Report(Page[DayRow], kw_only=True):
    """`items` has a row for each station, kind, interval and day. The other keys sum up this page."""

    stations: list[StationRow] = []
    valid_mark: Annotated[float, Meta(description="What `valid_rate` must reach")]
    assessment: Assessment | None = msgspec.field(name=ASSESSMENT, default=None)


@routes("GET /reports/delivery")
async def delivery_report(
    context: AppContext,
    index: Stations,
    caller: TagFilteredUser,
    station: StationFilter,
    kind: JudgedKind | None = None,
    start: FirstDay = None,
    end: LastDay = None,
    limit: StationLimit = 100,
    cursor: Cursor = None,
) -> Report:
    """Compare expected with received records, by station and day.

    Where timed reports are graded, the protocol says at which hour a day begins.
    """
    days, report = days_between(context, start, end), Report([], valid_mark=context.config.reports.mark)
    async for each in stations_of_page(report, index, caller, station, limit, cursor):
        await _add_station(context, report, each, (kind,) if kind else READING_KINDS, days)
    if assessed := [row.assessment for row in report.stations if row.assessment]:
        report.assessment = Assessment(_rate(a.delivery for a in assessed), _rate(a.commands for a in assessed))
    return report


async def _add_station(context: Context, report: Report, station: str, kinds: Iterable[Kind], days: list[date]) -> None:
    known = context.registry.stations.get(station)
    owed = (known and known.expected and known.expected.kinds) or READING_KINDS
    graded = [kind for kind in kinds if kind in owed]
    all_series = await series_of(context.store, context.registry, station, graded, owing=True)
    here = context.registry.peer(station).zone
    timed = next((series.timed_reports for series in all_series if series.timed_reports), None)
    edges = day_edges(days, here, timed.day_starts if timed else 0)
    progress = await backfill.progress_table(context).get(key(station)) or backfill.Progress()
    rows = []
    for series in await backfill.one_by_one(context, all_series, edges[0]):
        for day, start, end in zip(days, edges, edges[1:], strict=False):
            counted = await tally(context.store, series, series.first_stamp(start), series.first_stamp(end))
            if counted.expected:
                rows.append(_row(series, day, counted, progress, here))
            if counted.gaps:
                rows[-1].fetched_by = await backfill.command_for(context, series, counted.gaps[-1])
    total = _rate(rows)
    assessed = timed is not None and timed.assessed
    commands = [await count_commands(context.store, station, edges[0], edges[-1])] if assessed else []
    report.items += rows
    report.stations.append(
        StationRow(
            station=station,
            name=known.name if known else None,
            expected=total.expected,
            received=total.received,
            rate=total.rate,
            valid_rate=await _valid_rate(context, station, days) if "hour" in kinds else None,
            ungraded=[series.kind for series in all_series if series.step is None],
            expired_before={s.kind: local_time(s.kept_since, here) for s in all_series if s.may_have_expired(edges[0])},
            assessment=Assessment(total, _rate(commands)) if assessed else None,
        )
    )


async def _valid_rate(context: Context, station: str, days: list[date]) -> float | None:
    if (series := await graded_series(context.store, context.registry, station, "hour")) is None:
        return None
    edges = day_edges(days, context.registry.peer(station).zone)
    counts = await count_valid(context.store, series, owed_codes(context.registry, station), edges)
    return Count.total([Count.total(of_days) async for of_days in paced(counts.values())]).rate


def _row(series: Series, day: date, counted: Tally, progress: backfill.Progress, here: tzinfo) -> DayRow:
    gaps = [
        GapView(
            local_time(gap.start, here),
            local_time(gap.end, here),
            gap.missing,
            given_up=not any(backfill.pieces(series, [gap], progress)),
        )
        for gap in counted.gaps[:MAX_GAPS]
    ]
    return DayRow(
        station=series.station,
        day=day,
        kind=series.kind,
        interval=(series.step or 0) // SECOND,
        expected=counted.expected,
        received=counted.received,
        rate=counted.received / counted.expected,
        gaps=gaps,
        gap_count=len(counted.gaps),
    )


def _rate(counts: Iterable[Tally | Rate | DayRow]) -> Rate:
    parts = list(counts)
    expected, received = sum(part.expected for part in parts), sum(part.received for part in parts)
    if not expected:
        return Rate(0, 0, None, MARK, None)
    return Rate(expected, received, received / expected, MARK, received / expected >= MARK)
