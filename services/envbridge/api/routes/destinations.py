"""Brokers and centres: how far behind each is, and sending records to one again."""

import time
from datetime import UTC, datetime
from typing import Annotated
from urllib.parse import unquote

import msgspec
from fastapi import Depends
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, Stations
from envbridge.api.inputs import (
    TIME_FORMS,
    Body,
    Cursor,
    Limit,
    Position,
    check_patterns,
    decode_cursor,
    encode_cursor,
    parse,
    span,
)
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, STORE_TIMEOUT, Page, Routes
from envbridge.app.context import Context
from envbridge.config import Config
from envbridge.config.model import EMBEDDED
from envbridge.store.log.destinations import Destination
from envbridge.store.log.history import decode
from envbridge.store.state.audit import Change
from envbridge.store.state.tables import PAGE, key
from envbridge.tasks import paced
from envproto.record import KINDS, Kind, Record

MAX_REPLAY = 100_000
"""Records that one call queues."""

routes = Routes("Destinations")


class DestinationView(msgspec.Struct, kw_only=True):
    """A broker or centre, with its backlog."""

    name: str
    type: str
    configured: Annotated[bool, Meta(description="If not, its backlog is kept until DELETE gives it up")]
    connected: bool
    backlog: int
    backlog_age: Annotated[float | None, Meta(description="Seconds that the oldest record has waited")]
    last_error: str | None
    set_aside: Annotated[int, Meta(description="Records that it can never take")]
    dropped: Annotated[int, Meta(description="Records that were given up")]
    counts: Annotated[dict[str, int], Meta(description="Whatever else its service counts")]


class SetAside(msgspec.Struct):
    """A record that a destination could not take."""

    time: datetime
    reason: str
    record: Record


class Replay(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Give `from` and `to`, or `set_aside`."""

    start: Annotated[str, Meta(description=TIME_FORMS)] | None = msgspec.field(name="from", default=None)
    end: str | None = msgspec.field(name="to", default=None)
    stations: Annotated[list[str], Meta(min_length=1)] | None = None
    kinds: Annotated[frozenset[Kind], Meta(min_length=1)] | None = None
    cursor: str | None = None
    set_aside: bool = False


class Replayed(msgspec.Struct):
    """If `next` is not null there is more: send the same request with it as `cursor`."""

    queued: int
    next: str | None = None


async def _destination(context: AppContext, name: str) -> Destination:
    if found := await context.store.destinations.get(unquote(name)):
        return found
    raise HttpError(404, "there is no such destination")


Named = Annotated[Destination, Depends(_destination)]


@routes("GET /destinations", whole_bridge=True)
async def list_destinations(context: AppContext, limit: Limit = 100, cursor: Cursor = None) -> Page[DestinationView]:
    """List brokers and centres, each with its backlog."""
    after = decode_cursor(cursor, str) if cursor else ""
    found = sorted((d for d in await context.store.destinations.all() if d.name > after), key=lambda d: d.name)
    views = [await _view(context, destination) for destination in found[:limit]]
    return Page(views, encode_cursor(views[-1].name) if len(found) > limit else None)


@routes("GET /destinations/{name}", whole_bridge=True)
async def get_destination(context: AppContext, destination: Named) -> DestinationView:
    """Read a destination."""
    return await _view(context, destination)


@routes("DELETE /destinations/{name}", "admin", whole_bridge=True)
async def give_up_backlog(context: AppContext, audit: Audited, destination: Named) -> None:
    """Give up a backlog.

    A destination that is no longer configured is forgotten. One that is goes on with new records.
    """
    destinations, view = context.store.destinations, await _view(context, destination)
    if view.configured or view.connected:
        await destinations.skip(destination.name, await context.store.backend.heads())
        await destinations.give_up_frames(destination.name, keep=0)
        for table in (destinations.replays, destinations.parked):
            await table.clear(key(destination.name, ""))
    else:
        await destinations.forget(destination.name)
    audit.note(Change(f"/destinations/{destination.name}", before=view))


@routes("GET /destinations/{name}/set-aside", whole_bridge=True)
async def list_set_aside(
    context: AppContext, destination: Named, limit: Limit = 100, cursor: Cursor = None
) -> Page[SetAside]:
    """List the records that a destination could not take, each with the reason."""
    prefix = key(destination.name, "")
    after = prefix + key(*decode_cursor(cursor, list[str])) if cursor else None
    found = await context.store.destinations.aside.page(prefix, after, limit)
    items = [SetAside(datetime.fromtimestamp(a.time, UTC), a.reason, decode(a.record)) async for _, a in paced(found)]
    more = found.more and await context.store.destinations.aside.page(prefix, found[-1][0], 1)
    return Page(items, encode_cursor(found[-1][0].split("/")[1:]) if more else None)


@routes("POST /destinations/{name}/replay", "admin", whole_bridge=True, accepts={JSON: Replay}, statuses=(202,))
async def replay(context: AppContext, audit: Audited, index: Stations, destination: Named, body: Body) -> Replayed:
    """Send a time range again, or what was set aside."""
    asked = parse(body, Replay)
    if asked == Replay(set_aside=True):
        replayed = Replayed(await context.store.destinations.replay_aside(destination.name))
    else:
        replayed = await _replay_range(context, destination.name, await _selected(context, index, asked), asked)
    audit.note(Change(f"/destinations/{destination.name}", after={"asked": asked, "queued": replayed.queued}))
    return replayed


async def _selected(context: Context, index: Stations, asked: Replay) -> list[str]:
    if asked.set_aside or not (asked.start and asked.end):
        raise HttpError(422, "give both `from` and `to`, or `set_aside` alone")
    check_patterns(asked.stations or [])
    known = (await index.presences()).keys() | context.registry.stations.keys()
    known |= await context.store.history.stations()  # one that was removed still has its records
    selector = context.registry.selector(asked.stations or ["*"])
    for station in set(selector.ids) - known:
        raise HttpError(422, f"stations: this bridge does not know {station[:100]!r}")
    selected = sorted([station async for station in paced(known) if selector.matches(station)])
    if asked.stations and not selected:
        raise HttpError(422, "stations: matches no station that this bridge knows")
    return selected


async def _replay_range(context: Context, name: str, stations: list[str], asked: Replay) -> Replayed:
    first, after = decode_cursor(asked.cursor, tuple[str, tuple[Position, Position]]) if asked.cursor else ("", (0, 0))
    queued, deadline = 0, time.monotonic() + STORE_TIMEOUT / 2
    for station in (station for station in stations if station >= first):
        start, end = span(asked.start, asked.end, context.registry.peer(station).zone, (0, 0))
        after = after if station == first else (0, 0)
        while queued < MAX_REPLAY and time.monotonic() < deadline:
            size = min(PAGE, MAX_REPLAY - queued)
            page = await context.store.history.page(station, asked.kinds or KINDS, start, end, after, size)
            if page:
                await context.store.destinations.replay(name, page)
                queued, after = queued + len(page), (page[-1].time, page[-1].seq)
            if not page.more:
                break
        else:
            return Replayed(queued, encode_cursor([station, after]))
    return Replayed(queued)


def _configured(config: Config) -> set[str]:
    names = {each.name for _, each in config.destinations}
    return names | {EMBEDDED} if config.embeds_broker else names


async def _view(context: Context, destination: Destination) -> DestinationView:
    status = await context.store.destinations.status(destination)
    counts = dict(status.counts)
    return DestinationView(
        name=status.name,
        type=status.type,
        configured=status.name in _configured(context.config),
        connected=status.connected,
        backlog=status.backlog,
        backlog_age=round(max(0, context.clock() - status.oldest / 1000), 1) if status.oldest else None,
        last_error=status.error,
        set_aside=counts.pop("set_aside", 0),
        dropped=counts.pop("dropped", 0),
        counts=counts,
    )
