"""Listing, registering and removing stations."""

from bisect import bisect_right
from typing import Annotated, Any

import msgspec
from fastapi import Header, Query, Response
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, CurrentUser, Stations, TagFilteredUser
from envbridge.api.inputs import (
    Body,
    Cursor,
    Limit,
    StationId,
    decode_cursor,
    encode_cursor,
    parse,
)
from envbridge.api.messages import explain_all
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, Page, Routes, reply
from envbridge.api.station_edits import checked_station, register, remove, require_same_tags
from envbridge.api.station_views import StationView, station_views
from envbridge.config.stations import Station
from envbridge.stations.index import StationIndex
from envbridge.stations.limits import unmatched_limits
from envbridge.stations.overdue import Schedules
from envbridge.store.state.commands import MASK
from envbridge.tasks import paced

routes = Routes("Stations")

_Settings = msgspec.defstruct(
    "Settings",
    [(field.name, field.type | None, None) for field in msgspec.structs.fields(Station)],
    forbid_unknown_fields=True,
    namespace={"__doc__": f"A station's settings. null clears one, and `{MASK}` keeps a secret as it is."},
)
"""Only for the OpenAPI document. A body is validated as a `Station`."""


class StationPage(Page[StationView], kw_only=True):
    """A page of stations."""

    total: Annotated[int, Meta(description="How many match the filters")]


@routes("GET /stations")
async def list_stations(
    context: AppContext,
    index: Stations,
    caller: TagFilteredUser,
    q: Annotated[str, Query(max_length=200, description="Part of the id or the name, in any case")] = "",
    online: bool | None = None,
    pending: bool | None = None,
    overdue: bool | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> StationPage:
    """List stations, in order of id."""
    states, registered, words = await index.states(), context.registry.stations, q.strip().casefold()

    def matches(station: str) -> bool:
        name = registered[station].name if station in registered else None
        return words in station.casefold() or words in (name or "").casefold()

    found = [
        station
        async for station, state in paced(states.items())
        if online in (None, state == "online") and pending in (None, state == "pending")
        if caller.sees(station) and (not words or matches(station))
    ]
    if overdue is not None:
        schedules = Schedules(context.config, context.registry, await context.store.uptimes.all())
        presences = await StationIndex(context.store, context.registry).presences()  # fresher than the cached ones
        late = await schedules.overdue({station: states[station] for station in found}, presences)
        found = [station for station in found if (station in late) == overdue]
    found.sort()
    start = bisect_right(found, decode_cursor(cursor, str)) if cursor else 0
    page = found[start : start + limit]
    views = await station_views(context, {station: states[station] for station in page})
    return StationPage(views, encode_cursor(page[-1]) if start + limit < len(found) else None, total=len(found))


@routes("GET /stations/{id}")
async def get_station(context: AppContext, index: Stations, station: StationId) -> StationView:
    """Read a station."""
    [view] = await station_views(context, {station: await index.state(station)})
    view.warnings += await unmatched_limits(context.store, context.registry.stations.get(station))
    view.warning_messages = explain_all(view.warnings)
    return view


@routes("PUT /stations/{id}", "admin", accepts={JSON: _Settings}, returns={JSON: StationView}, statuses=(200, 201))
async def put_station(
    context: AppContext,
    audit: Audited,
    index: Stations,
    caller: CurrentUser,
    station: StationId,
    body: Body,
    if_none_match: Annotated[
        str | None, Header(description="`*` refuses, with 412, a station that is listed and not pending")
    ] = None,
) -> Response:
    """Register or admit a station, with these settings and no others.

    The `settings` of a GET can be sent back as they came: a masked secret is kept.
    """
    async with index.edit_lock:
        await context.registry.refresh()
        if if_none_match == "*" and await index.find(station) not in (None, "pending"):
            raise HttpError(412, "id: this station exists; change its settings instead")
        old = context.registry.stations.get(station)
        given = _given_settings(station, body)
        if caller.stations is not None:
            given.setdefault("tags", context.registry.tags(station))
        new = checked_station(given, old, context.config, merge=False)
        require_same_tags(caller, old, new)
        await register(context, audit, [new])
    return reply(await get_station(context, index, station), 200 if old else 201)


@routes("PATCH /stations/{id}", "admin", accepts={JSON: _Settings})
async def patch_station(
    context: AppContext, audit: Audited, index: Stations, caller: CurrentUser, station: StationId, body: Body
) -> StationView:
    """Change some settings, and keep the others."""
    async with index.edit_lock:
        await context.registry.refresh()
        await index.state(station)
        old = context.registry.stations.get(station)
        new = checked_station(_given_settings(station, body), old, context.config, merge=True)
        require_same_tags(caller, old, new)
        await register(context, audit, [new])
    return (await station_views(context, {station: await index.state(station)}))[0]


@routes("DELETE /stations/{id}", "admin")
async def delete_station(context: AppContext, audit: Audited, index: Stations, station: StationId) -> None:
    """Remove a station, or dismiss a pending one.

    Its queued commands are cancelled. Its records stay.
    """
    await remove(context, audit, index, station)


def _given_settings(station: str, body: bytes) -> dict[str, Any]:
    settings = parse(body, dict[str, Any])
    if settings.get("id") not in (None, station):
        raise HttpError(422, "id: is not the one in the path; leave it out")
    return settings | {"id": station}
