"""Fetching what a station's records lack."""

from datetime import tzinfo
from itertools import islice
from typing import Annotated

import msgspec
from msgspec import Meta

from envbridge.api.access import AppContext, CurrentUser, Stations
from envbridge.api.inputs import (
    TIME_FORMS,
    Body,
    StationId,
    parse,
    span,
)
from envbridge.api.problems import HttpError
from envbridge.api.reporting import MAX_DAYS
from envbridge.api.routes.commands import CommandView, view
from envbridge.api.routing import JSON, Page, Routes
from envbridge.app.context import Context
from envbridge.commands import service
from envbridge.processors import backfill
from envbridge.stations.series import Series, series_of
from envbridge.stations.times import SECOND
from envbridge.store.state.commands import Command
from envproto.alarms.limits import JudgedKind

MAX_FETCHES = 50
MAX_SLOTS = 100_000
FETCH_LIFE = 1800

routes = Routes("Completeness")


class Fetch(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """By default, the hours and days of the 31 days up to `to` or now, or a terminal's timed reports."""

    kind: JudgedKind | None = None
    start: Annotated[str, Meta(description=TIME_FORMS)] | None = msgspec.field(name="from", default=None)
    end: str | None = msgspec.field(name="to", default=None)


@routes("POST /stations/{id}/backfill", "command", accepts={JSON: Fetch}, statuses=(202,))
async def fetch_gaps(
    context: AppContext, index: Stations, caller: CurrentUser, station: StationId, body: Body
) -> Page[CommandView]:
    """Fetch what is missing.

    Queues a command for each gap in the range, also one that was given up, and lists those commands. A gap that
    is being fetched already gets no second one.
    """
    asked = parse(body, Fetch)
    await index.state(station)
    wanted = await fetches(context, station, asked)
    waiting = await context.store.commands.open(station)
    earlier = [await _already_asked(context, *each, waiting) for each in wanted]
    if (more := earlier.count(None)) + len(waiting) > service.MAX_QUEUE:  # queue all or none
        raise HttpError(429, f"this station's queue has no room for {more} more commands")
    commands = [
        command or await backfill.fetch(context, *each, caller.name, FETCH_LIFE, over_http=True)
        for each, command in zip(wanted, earlier, strict=True)
    ]
    return Page([view(command) for command in commands])


async def _already_asked(
    context: Context, series: Series, piece: backfill.Span, waiting: list[Command]
) -> Command | None:
    """Automatic backfill's own request does not count, as it expires too soon."""
    request = backfill.request_for(context, series, piece)
    if not await context.commands.can_take(series.station, request):
        raise HttpError(422, f"kind: this station cannot be asked for its {series.kind} records")
    same = (each for each in waiting if (each.command, each.params) == (request.command, request.params))
    return next((each for each in same if each.sender != backfill.SENDER), None)


def fetch_range(context: Context, asked: Fetch, here: tzinfo) -> tuple[int, int]:
    now = int(context.clock() * SECOND)
    _, end = span(None, asked.end, here, (0, now))
    start, end = span(asked.start, asked.end, here, (min(end, now) - backfill.LOOK_BACK, now))
    if end - start > MAX_DAYS * 86400 * SECOND:
        raise HttpError(422, f"from: at most {MAX_DAYS} days before `to`")
    return start, end


async def fetches(context: Context, station: str, asked: Fetch) -> list[tuple[Series, backfill.Span]]:
    """What the station must be asked for, to fill its gaps in that range."""
    start, end = fetch_range(context, asked, context.registry.peer(station).zone)
    chosen = (
        series_of(context.store, context.registry, station, [asked.kind])
        if asked.kind
        else backfill.fetchable(context, station)
    )
    wanted = []
    for series in await backfill.one_by_one(context, await chosen, start - backfill.MINUTES_LOOK_BACK):
        # A date selects that day's periods. A time selects by time stamp, as the report's gaps do.
        first = series.first_stamp(start) if _is_date(asked.start) else start
        last = series.first_stamp(end) if _is_date(asked.end) else end
        wanted += [(series, each) for each in await _missing(context, series, first, last)]
    if len(wanted) > MAX_FETCHES:
        raise HttpError(422, f"from: that range needs more than {MAX_FETCHES} requests; give a shorter one")
    return wanted


def _is_date(text: str | None) -> bool:
    return text is not None and len(text.strip()) <= len("2026-03-01")


async def _missing(context: Context, series: Series, start: int, end: int) -> list[backfill.Span]:
    if series.step is None:
        raise HttpError(422, f"kind: set the station's {series.kind}_interval, or nothing can be found missing")
    if (end - max(start, series.since)) // series.step > MAX_SLOTS:
        raise HttpError(
            422, f"from: that range holds more than {MAX_SLOTS:,} {series.kind} records; give a shorter one"
        )
    slack = series.step // 2 if series.kind == "realtime" else 0  # realtime stamps are not on a fixed grid
    gaps = await backfill.gaps_of(context, series, start - slack, end + 1 + slack)
    return list(islice(backfill.pieces(series, gaps, backfill.Progress()), MAX_FETCHES + 1))
