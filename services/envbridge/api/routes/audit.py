"""The audit log, and a station's history of connections."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from fastapi import Query
from msgspec import Meta

from envbridge.api.access import AppContext, CurrentUser, Stations
from envbridge.api.inputs import Cursor, From, Limit, StationFilter, StationId, To, decode_cursor, span
from envbridge.api.paging import search
from envbridge.api.routing import Page, Routes
from envbridge.config.types import zone
from envbridge.store.state.audit import StoredChange, key_after
from envbridge.store.state.tables import key
from envbridge.store.types import FOREVER

MAX_SEARCHED = 10_000
"""The most entries searched for one page."""

routes = Routes("Audit")


class AuditEntry(msgspec.Struct, kw_only=True):
    """One change. Secrets are masked."""

    id: str
    request: Annotated[str, Meta(description="The same for all changes that one request or reload made")]
    time: datetime
    actor: Annotated[str, Meta(description="The token's name, or `local` where there are no tokens")]
    peer: str | None
    action: Annotated[str, Meta(description="Such as `PATCH /stations/{id}`")]
    subject: Annotated[str, Meta(description="What was changed, such as `/stations/88888880000001`")]
    station: str | None
    finished: Annotated[bool, Meta(description="If not, it is still running or broke off, and may have taken effect")]
    before: Annotated[Any, Meta(description="The values that changed. null for something new")]
    after: Annotated[Any, Meta(description="null for something removed")]


class ConnectionView(msgspec.Struct, kw_only=True):
    """One of a station's connections."""

    began: Annotated[datetime, Meta(description="When its first valid frame came")]
    ended: Annotated[datetime | None, Meta(description="null while it is open")]
    reason: Annotated[str | None, Meta(description="Why it ended")]
    protocol: str
    peer: str | None
    node: str


@routes("GET /audit", "admin")
async def list_audit(
    context: AppContext,
    caller: CurrentUser,
    station: StationFilter,
    actor: Annotated[str | None, Query(max_length=200, description="A token's name")] = None,
    start: From = None,
    end: To = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[AuditEntry]:
    """List who changed what and when, newest first."""
    first, last = span(start, end, zone(context.config.timezone), (0, FOREVER))
    place = key(decode_cursor(cursor, str)) if cursor else key_after(last) if end else None

    async def candidates() -> AsyncIterator[tuple[str, AuditEntry | None]]:
        async for at, entry in context.store.audit.table.items(after=place, reverse=True):
            if entry.time * 1000 < first:
                return
            wanted = caller.sees(entry.station) and station in (None, entry.station) and actor in (None, entry.actor)
            yield at, _view(at, entry) if wanted else None

    return await search(candidates(), limit, MAX_SEARCHED)


def _view(at: str, entry: StoredChange) -> AuditEntry:
    return AuditEntry(
        id=at,
        request=at.partition("-")[0],
        time=datetime.fromtimestamp(entry.time, UTC),
        actor=entry.actor,
        peer=entry.peer,
        action=entry.action,
        subject=entry.subject,
        station=entry.station,
        finished=entry.finished,
        before=entry.before,
        after=entry.after,
    )


@routes("GET /stations/{id}/connections")
async def list_connections(context: AppContext, index: Stations, station: StationId) -> Page[ConnectionView]:
    """List a station's latest connections, newest first."""
    found = await context.store.presence.connections.of(station)
    if not found:
        await index.state(station)
    here = context.registry.peer(station).zone
    return Page(
        [
            ConnectionView(
                began=datetime.fromtimestamp(each.began, here),
                ended=None if each.ended is None else datetime.fromtimestamp(each.ended, here),
                reason=each.reason,
                protocol=each.protocol,
                peer=each.peer,
                node=each.node,
            )
            for each in found
        ]
    )
