"""The validity report: the valid-transmission rate by station, code, and day or month."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from datetime import date, datetime
from typing import Annotated, Any, Literal

import msgspec
from fastapi import Query
from msgspec import Meta
from msgspec.structs import replace

from envbridge.api.access import AppContext, Stations, TagFilteredUser
from envbridge.api.inputs import Cursor, StationFilter
from envbridge.api.problems import HttpError
from envbridge.api.reporting import (
    FirstDay,
    LastDay,
    Month,
    StationLimit,
    days_between,
    days_of_month,
    stations_of_page,
)
from envbridge.api.routing import Page, Routes
from envbridge.app.context import Context
from envbridge.stations.series import Series, edges_of
from envbridge.stations.times import SECOND, local_time
from envbridge.stations.validity import count_valid, graded_series, owed_codes
from envbridge.tasks import paced
from envproto.alarms.limits import JudgedKind
from envproto.record import Kind
from envproto.reports.rates import Count

MAX_SLOTS = 200_000
"""Of one station."""

routes = Routes("Reports")


class Rates(msgspec.Struct, kw_only=True, gc=False):
    """Readings that were due, came and are valid. A rate is from 0 to 1, or null with nothing to divide by."""

    expected: int
    received: int
    valid: int
    transmission_rate: Annotated[float | None, Meta(description="`received` of `expected`")]
    validity_rate: Annotated[float | None, Meta(description="`valid` of `received`")]
    rate: Annotated[float | None, Meta(description="The valid-transmission rate: their product")]
    met: Annotated[bool | None, Meta(description="Whether `rate` reaches the mark")]


class ValidityRow(Rates, kw_only=True, gc=False):
    """One station, code, and day or month."""

    station: str
    code: Annotated[str | None, Meta(description="null for a station that has named no code yet")]
    kind: Kind
    day: Annotated[date | None, Meta(description="null in a report by month")]
    month: str
    expired: Annotated[bool, Meta(description="Part of it is past its retention, and is not counted")]


class StationRates(Rates, kw_only=True):
    """One station's totals."""

    station: str
    name: str | None
    kind: Annotated[Kind | None, Meta(description="The records that are graded. null if it owes none")]
    interval: Annotated[int | None, Meta(description="Seconds. null if unknown, and nothing is graded then")]
    since: Annotated[date | None, Meta(description="The first day that counts, if counting starts after `from` does")]
    expired_before: Annotated[
        datetime | None, Meta(description="Set if these days reach back past retention. What has expired is not due")
    ]
    codes: Annotated[dict[str, Rates], Meta(description="The totals of each code")]


class ValidityReport(Page[ValidityRow], kw_only=True):
    """`stations` sums up each station of this page, also one that has no row."""

    mark: float
    stations: list[StationRates] = []


@routes("GET /reports/validity")
async def validity_report(
    context: AppContext,
    index: Stations,
    caller: TagFilteredUser,
    station: StationFilter,
    stations: Annotated[list[str] | None, Query(max_length=1000, description="Ids, patterns or `tag:NAME`")] = None,
    kind: Annotated[JudgedKind | None, Query(description="By default hours, or else the kind that is owed")] = None,
    by: Literal["day", "month"] = "day",
    month: Month = None,
    start: FirstDay = None,
    end: LastDay = None,
    limit: StationLimit = 100,
    cursor: Cursor = None,
) -> ValidityReport:
    """Give the valid-transmission rate by station, code, and day or month.

    By month, the days start by default on the first of the month of `to`.
    """
    days = days_of_month(month, start, end) if month else days_between(context, start, end)
    if by == "month" and not (month or start):
        days = days_between(context, days[-1].replace(day=1).isoformat(), end)
    if stations:
        caller = replace(caller, asked_for=(*caller.asked_for, context.registry.selector(stations)))
    report = ValidityReport([], mark=context.config.reports.mark)
    async for each in stations_of_page(report, index, caller, station, limit, cursor):
        await _add_station(context, report, each, kind, days, by)
    return report


async def _add_station(
    context: Context, report: ValidityReport, station: str, kind: Kind | None, days: list[date], by: str
) -> None:
    registry, mark = context.registry, report.mark
    series = await graded_series(context.store, registry, station, kind)
    counts: dict[str | None, list[Count]] = {}
    since, expired_before, here = None, None, registry.peer(station).zone
    if series and series.step:
        edges = edges_of(series, days, here)
        _check_size(series, series.step, edges, int(context.clock() * SECOND))
        counts = await count_valid(context.store, series, owed_codes(registry, station), edges)
        if series.since > edges[0] + series.lag:
            since = local_time(series.since - series.first_stamp(0), here).date()
        expired = [series.may_have_expired(start) for start in edges[:-1]]
        if any(expired):
            expired_before = local_time(series.kept_since, here)
        spans = _spans(days, by)
        async for code, of_days in paced(counts.items()):
            report.items += [
                ValidityRow(
                    station=station,
                    code=code,
                    kind=series.kind,
                    day=day,
                    month=month,
                    expired=any(expired[span]),
                    **_rates(count, mark),
                )
                for day, month, span in spans
                if (count := Count.total(of_days[span])).expected
            ]
    totals = {code: Count.total(of_days) async for code, of_days in paced(counts.items())}
    known = registry.stations.get(station)
    report.stations.append(
        StationRates(
            station=station,
            name=known.name if known else None,
            kind=series.kind if series else None,
            interval=series.step // SECOND if series and series.step else None,
            since=since,
            expired_before=expired_before,
            codes={code: Rates(**_rates(count, mark)) for code, count in totals.items() if code},
            **_rates(Count.total(totals.values()), mark),
        )
    )


def _check_size(series: Series, step: int, edges: Sequence[int], now: int) -> None:
    if (min(edges[-1], now) - max(edges[0], series.since)) // step > MAX_SLOTS:
        raise HttpError(
            422, f"from: station {series.station} owes more than {MAX_SLOTS:,} records in these days; give fewer"
        )


def _spans(days: list[date], by: str) -> list[tuple[date | None, str, slice]]:
    """The day and the month of each row, and which of `days` it covers."""
    months = [day.isoformat()[:7] for day in days]
    if by == "day":
        return [(day, months[n], slice(n, n + 1)) for n, day in enumerate(days)]
    return [
        (None, month, slice(bisect_left(months, month), bisect_right(months, month))) for month in sorted({*months})
    ]


def _rates(count: Count, mark: float) -> dict[str, Any]:
    return msgspec.structs.asdict(count) | {
        "transmission_rate": count.transmission_rate,
        "validity_rate": count.validity_rate,
        "rate": count.rate,
        "met": None if count.rate is None else count.rate >= mark,
    }
