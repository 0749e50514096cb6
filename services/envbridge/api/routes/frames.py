"""For finding faults on the wire: refused input, a station's live frames, and a decoder."""

import asyncio
from datetime import UTC, datetime
from itertools import islice
from typing import Annotated

import msgspec
from fastapi import Query, Request, Response
from msgspec import Meta
from msgspec.structs import asdict, replace

from envbridge.api.access import AppContext, CurrentUser, TagFilteredUser
from envbridge.api.inputs import Body, Cursor, Limit, StationFilter, StationId, decode_cursor, parse
from envbridge.api.live import STREAM_SECONDS, WITHHELD, LiveFrames
from envbridge.api.paging import search
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, Page, Routes
from envbridge.stations.decoding import Explained, read_frames
from envbridge.store.state.rejects import Reject
from envbridge.store.state.tables import key
from envproto.events import MAYBE_DAMAGED
from envproto.protocols import SECRET_SETTINGS
from envproto.station import Peer

MAX_DECODED = 1000

routes = Routes("Frames")


class RejectView(msgspec.Struct, kw_only=True):
    """Input that was refused."""

    time: datetime
    protocol: str
    peer: str
    station: str | None
    reason: str
    detail: str
    bytes: Annotated[str, Meta(description="The input as printable text, with secrets masked")]
    count: Annotated[int, Meta(description="Above 1 if more like it came in a flood")]


class Pasted(msgspec.Struct, forbid_unknown_fields=True):
    """Frames to decode."""

    text: str


@routes("GET /rejects")
async def list_rejects(
    context: AppContext,
    caller: TagFilteredUser,
    station: StationFilter,
    reason: Annotated[str | None, Query(max_length=64, description="Such as `bad-crc`")] = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[RejectView]:
    """List recent refused input, newest first."""

    def is_wanted(reject: Reject) -> bool:
        return caller.sees(reject.station) and station in (None, reject.station) and reason in (None, reject.reason)

    limited = caller.stations is not None
    rejects = context.store.rejects.table.items(after=key(decode_cursor(cursor, str)) if cursor else None, reverse=True)
    return await search(((at, _view(each, limited)) async for at, each in rejects if is_wanted(each)), limit)


def _view(reject: Reject, limited: bool) -> RejectView:
    shown = asdict(reject) | {"time": datetime.fromtimestamp(reject.time, UTC)}
    if limited and _is_doubtful(reject):
        shown |= {"peer": "", "detail": WITHHELD, "bytes": ""}
    return msgspec.convert(shown, RejectView)


def _is_doubtful(reject: Reject) -> bool:
    return reject.reason in MAYBE_DAMAGED if reject.doubtful is None else reject.doubtful


@routes("GET /stations/{id}/frames", returns={"text/event-stream": bytes})
async def watch_frames(
    context: AppContext,
    caller: CurrentUser,
    station: StationId,
    request: Request,
    seconds: Annotated[float, Query(gt=0, le=STREAM_SECONDS, description="How long to watch")] = STREAM_SECONDS,
) -> Response:
    """Watch a station's frames, as server-sent events.

    Each message is JSON: `time`, `station`, `protocol`, `direction`, `text`, `fields`, and `refused`: the reason, or
    null. An event named `dropped` counts the frames that a slow reader missed. The station need not have connected yet.
    """
    return LiveFrames(context, station, seconds, request.app.state.closing, limited=caller.stations is not None)


@routes("POST /decode", accepts={"text/plain": bytes, JSON: Pasted}, audited=False)
async def decode_frames(
    context: AppContext,
    caller: CurrentUser,
    request: Request,
    body: Body,
    station: Annotated[str | None, Query(max_length=64, description="All frames are this station's")] = None,
) -> Page[Explained]:
    """Explain frames: raw, hex or inside log lines.

    Nothing is stored, and passwords are not checked. For the admin role, registered stations' keys decrypt.
    """
    if request.headers.get("content-type", "").startswith(JSON):
        body = parse(body, Pasted).text.encode()
    withheld = dict.fromkeys(("password", "pw", "qn_window", *(() if caller.role == "admin" else SECRET_SETTINGS)))

    def lookup(station: str) -> Peer:
        peer = context.registry.peer(station if caller.sees(station) else "")
        settings = replace(peer.settings, id=station, **withheld)
        if settings.key_seed:  # the key is made from the password too
            settings = replace(settings, password=peer.settings.password)
        return Peer(settings, peer.zone, codebook=peer.codebook)

    frames = read_frames(body, lookup, context.clock(), station=station)
    found = await asyncio.to_thread(list, islice(frames, MAX_DECODED + 1))
    if len(found) > MAX_DECODED:
        raise HttpError(413, f"body: at most {MAX_DECODED} frames at a time; `envbridge decode` takes any number")
    return Page(found)
