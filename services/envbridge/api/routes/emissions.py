"""A station's day and month tables, as JSON or as a workbook."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from itertools import groupby
from typing import Annotated, Literal

from fastapi import Query, Response

from envbridge.api.access import AppContext, Stations
from envbridge.api.inputs import StationFilter, moment
from envbridge.api.problems import HttpError
from envbridge.api.reporting import LastDay, Month, days_between, days_of_month
from envbridge.api.routing import JSON, STORE_TIMEOUT, XLSX, Page, Routes
from envbridge.config.types import zone
from envbridge.stations.emissions import MAX_COLUMNS, Emissions, EmissionTable, TooWide
from envbridge.stations.times import SECOND, local_time
from envbridge.text import escape

MAX_CELLS = 50_000
_BUILDER = ThreadPoolExecutor(1, "workbook")
"""One workbook at a time, since each busy thread takes turns away from the event loop."""

routes = Routes("Reports")


@routes("GET /reports/emissions", returns={JSON: Page[EmissionTable], XLSX: bytes}, own_timeout=True)
async def emission_report(
    context: AppContext,
    index: Stations,
    station: StationFilter,
    day: Annotated[str | None, Query(max_length=10, description="One day's table, such as 2026-03-01")] = None,
    month: Month = None,
    start: Annotated[str | None, Query(alias="from", description="The first day; by default `to`")] = None,
    end: LastDay = None,
    table: Annotated[
        Literal["day", "month"] | None, Query(description="By default `month` if a month is given, and else `day`")
    ] = None,
    code: Annotated[list[str] | None, Query(max_length=MAX_COLUMNS, description="Only these codes")] = None,
    format: Literal["json", "xlsx"] = "json",
) -> Page[EmissionTable] | Response:
    """Give one station's tables of concentrations, flows and loads.

    There is a table for each day, or for each month that the days touch. `station` is required.
    """
    if station is None:
        raise HttpError(422, "station: name the station")
    if day:
        if start or end:
            raise HttpError(422, "day: give either it or `from` and `to`, not both")
        moment("day", day, zone(context.config.timezone))  # so that a fault names this parameter
        start = end = day
    days = days_of_month(month, start, end) if month else days_between(context, start, end, usual=1)
    emissions = Emissions(context.store, context.registry, station, code or ())
    try:
        async with asyncio.timeout(STORE_TIMEOUT):  # not around the workbook, which may take longer on a busy machine
            await index.state(station)
            if (table or ("month" if month else "day")) == "day":
                tables = await emissions.day_tables(days)
            else:
                months = groupby(days, lambda each: f"{each:%Y-%m}")
                tables = [await emissions.month_table(days_of_month(each)) for each, _ in months]
    except TooWide:
        raise HttpError(422, f"code: a table has at most {MAX_COLUMNS} columns; choose some codes") from None
    if format == "json":
        return Page(tables)
    if sum(len(each.rows) * len(each.columns) for each in tables) > MAX_CELLS:
        raise HttpError(422, f"from: a workbook has at most {MAX_CELLS:,} figures; give fewer days or codes")
    today = local_time(int(context.clock() * SECOND), context.registry.peer(station).zone).date()
    name = f"{escape(station)}-{tables[0].table}-{tables[0].rows[0].start:%Y-%m-%d}.xlsx"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    content = await asyncio.wrap_future(_BUILDER.submit(_workbook, tables, today))
    return Response(content, headers=headers, media_type=XLSX)


def _workbook(tables: list[EmissionTable], today: date) -> bytes:
    from envbridge.api.forms.workbook import workbook  # on the event loop, importing openpyxl would hold everything up

    return workbook(tables, today)
