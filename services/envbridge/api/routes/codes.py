"""The codes that have a name, and those that stations send and that have none."""

from bisect import bisect_left
from datetime import datetime

import msgspec

from envbridge.api.access import AppContext, CurrentUser, Stations
from envbridge.api.inputs import MAX_PAGE, Cursor, Limit, StationFilter, decode_cursor, encode_cursor
from envbridge.api.paging import page_of
from envbridge.api.routes.catalog import Protocol
from envbridge.api.routing import Page, Routes
from envbridge.app.context import Context
from envbridge.store.log.history import decode, sort_key
from envbridge.tasks import paced
from envproto.codes.catalogue import CodeEntry, own_entries
from envproto.learnt import Learnt
from envproto.protocols import PROTOCOLS
from envproto.record import Reading

MAX_SEARCHED = 500
"""Stations whose newest records one request reads."""

routes = Routes("Catalogue")


class Unnamed(msgspec.Struct, kw_only=True, gc=False):
    """A code with no name, and its newest reading."""

    station: str
    code: str
    st: str | None
    time: datetime
    reading: Reading


@routes("GET /catalog/codes")
async def code_catalog(
    context: AppContext,
    station: StationFilter,
    protocol: Protocol = None,
    limit: Limit = MAX_PAGE,
    cursor: Cursor = None,
) -> Page[CodeEntry]:
    """List codes, each with its names and unit.

    Those of the `codes_file` follow ours, and with `station` those of its `codes` come last.
    """
    entries = [entry for wire in PROTOCOLS.values() for entry in wire.codes()]
    shared = context.config.codebook
    entries += [entry for each in shared for entry in own_entries(shared, each.code, each.st, each.st)]
    if station is not None:
        peer, heard = context.registry.peer(station), await context.store.presence.get(station)
        st = peer.settings.st or ((Learnt(heard.learnt).st or None) if heard else None)
        entries += [entry for code in peer.settings.codes for entry in own_entries(peer.own_codes(), code, st, None)]
    return page_of([entry for entry in entries if protocol in (None, entry.protocol)], limit, cursor)


@routes("GET /catalog/unnamed")
async def unnamed_codes(
    context: AppContext,
    index: Stations,
    caller: CurrentUser,
    station: StationFilter,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[Unnamed]:
    """List the codes in stations' newest records that have no name, by station and code.

    A page covers at most 500 stations, so it may be empty and still have a `next`.
    """
    after = decode_cursor(cursor, tuple[str, str]) if cursor else ("", "")
    known = [station] if station is not None else await index.states()
    stations = sorted([each async for each in paced(known) if caller.sees(each)])
    stations = stations[bisect_left(stations, after[0]) :]
    found: list[Unnamed] = []
    for each in stations[:MAX_SEARCHED]:
        found += [item async for item in paced(await _unnamed(context, each)) if (item.station, item.code) > after]
        if len(found) > limit:
            return Page(found[:limit], encode_cursor((found[limit - 1].station, found[limit - 1].code)))
    return Page(found, encode_cursor((stations[MAX_SEARCHED], "")) if len(stations) > MAX_SEARCHED else None)


async def _unnamed(context: Context, station: str) -> list[Unnamed]:
    """A code that has been named since its record was stored is left out."""
    codebook = context.registry.peer(station).own_codes()
    newest: dict[str, Unnamed] = {}
    async for record in paced(map(decode, sorted(await context.store.history.latest(station), key=sort_key))):
        async for code, reading in paced(record.values.items()):
            if "name" not in reading and codebook.meaning(code, record.st, record.dialect).row is None:
                newest[code] = Unnamed(station=station, code=code, st=record.st, time=record.time, reading=reading)
    return [newest[code] async for code in paced(sorted(newest))]
