"""The registration and heartbeat packets of DTUs."""

from datetime import UTC, datetime
from typing import Annotated
from urllib.parse import quote

import msgspec
from msgspec import Meta
from msgspec.structs import asdict

from envbridge.api.access import AppContext, CurrentUser
from envbridge.api.inputs import Cursor, Limit, StationFilter, decode_cursor
from envbridge.api.paging import search
from envbridge.api.routing import Page, Routes
from envbridge.store.state.dtu_packets import DtuSource, dtu_table
from envbridge.store.state.tables import key

routes = Routes("Frames")


class DtuPacketsView(msgspec.Struct, kw_only=True):
    """The packets of one kind from one station, or from one host while its station is not known."""

    time: Annotated[datetime, Meta(description="Of the latest")]
    protocol: str
    peer: str
    station: str | None
    kind: Annotated[str, Meta(description="`registration` or `heartbeat`")]
    bytes: Annotated[str, Meta(description="A recent one, as printable text")]
    count: int


@routes("GET /dtu-packets")
async def list_dtu_packets(
    context: AppContext, caller: CurrentUser, station: StationFilter, limit: Limit = 100, cursor: Cursor = None
) -> Page[DtuPacketsView]:
    """Count DTUs' registration and heartbeat packets, which are not rejects."""
    after = quote(decode_cursor(cursor, str), safe="/%") if cursor else None
    sources = dtu_table(context.store.backend).items(key(station, "") if station else "", after)
    return await search(((at, _view(each)) async for at, each in sources if caller.sees(each.station)), limit)


def _view(source: DtuSource) -> DtuPacketsView:
    return msgspec.convert(asdict(source) | {"time": datetime.fromtimestamp(source.time, UTC)}, DtuPacketsView)
