"""What the reports share: their days, and pages of stations."""

import calendar
import time
from collections.abc import AsyncIterator
from datetime import date, timedelta
from typing import Annotated, Any, TypeAlias

from fastapi import Query

from envbridge.api.access import Caller
from envbridge.api.inputs import decode_cursor, encode_cursor, span
from envbridge.api.problems import HttpError
from envbridge.api.routing import STORE_TIMEOUT, Page
from envbridge.app.context import Context
from envbridge.config.types import zone
from envbridge.stations.index import StationIndex
from envbridge.stations.times import SECOND, local_time
from envbridge.tasks import paced

MAX_DAYS = 92
MAX_ROWS = 20_000

FirstDay: TypeAlias = Annotated[
    str | None, Query(alias="from", description="The first day; by default six before `to`")
]
LastDay: TypeAlias = Annotated[str | None, Query(alias="to", description="The last day; by default today")]
Month: TypeAlias = Annotated[str | None, Query(max_length=10, description="A whole month, such as 2026-03")]
StationLimit: TypeAlias = Annotated[int, Query(ge=1, le=1000, description="The most stations in the page")]


def days_between(context: Context, start: str | None, end: str | None, usual: int = 7) -> list[date]:
    """Without `start`, the `usual` number of days."""
    here, now = zone(context.config.timezone), int(context.clock() * SECOND)
    last = local_time(span(None, end, here, (0, now))[1], here).date()
    first = local_time(span(start, None, here, (0, 2**53))[0], here).date() if start else last - timedelta(usual - 1)
    if not 0 <= (last - first).days < MAX_DAYS:
        raise HttpError(422, f"from: must be from 0 to {MAX_DAYS - 1} days before `to`")
    return [first + timedelta(days=count) for count in range((last - first).days + 1)]


def days_of_month(month: str, *others: str | None) -> list[date]:
    """`others` are the parameters that choose days in another way."""
    if any(others):
        raise HttpError(422, "month: give either it or days, not both")
    year, _, number = month.partition("-")
    if not (year.isdecimal() and number.isdecimal() and 1971 <= int(year) <= 2099 and 1 <= int(number) <= 12):
        raise HttpError(422, "month: write one from 1971 to 2099, such as 2026-03")
    _, length = calendar.monthrange(int(year), int(number))
    return [date(int(year), int(number), day + 1) for day in range(length)]


async def stations_of_page(
    page: Page[Any], index: StationIndex, caller: Caller, station: str | None, limit: int, cursor: str | None
) -> AsyncIterator[str]:
    """The stations to add to a page, until it is full or has taken its time. It then sets the page's `next`."""
    states = await index.states() if station is None else {station: await index.state(station)}
    after = decode_cursor(cursor, str) if cursor else ""
    stations = sorted([s async for s in paced(states) if s > after and states[s] != "pending" and caller.sees(s)])
    deadline = time.monotonic() + STORE_TIMEOUT / 4
    async for count, each in paced(enumerate(stations)):
        if count and (count == limit or len(page.items) >= MAX_ROWS or time.monotonic() > deadline):
            page.next = encode_cursor(stations[count - 1])
            return
        yield each
