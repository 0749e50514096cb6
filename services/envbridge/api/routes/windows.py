"""Entering, changing and removing a station's shutdowns and maintenance windows."""

from datetime import datetime
from typing import Annotated

import msgspec
from fastapi import Path
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, Caller, CurrentUser, Stations
from envbridge.api.inputs import TIME_FORMS, Body, From, StationId, To, moment, parse, span
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, Page, Routes
from envbridge.app.context import Context
from envbridge.config import ConfigError
from envbridge.config.alarms import check_codes, codes_of
from envbridge.config.stations import Station
from envbridge.stations.times import SECOND, local_time
from envbridge.stations.windows import MAX_WINDOWS, Entered, window_table
from envbridge.store.state.audit import Action, Change
from envbridge.store.state.commands import new_id
from envbridge.store.state.tables import key
from envbridge.store.types import FOREVER
from envbridge.tasks import paced
from envproto.reports.windows import Window, WindowType

routes = Routes("Reports")

_Time = Annotated[str, Meta(max_length=50, description=TIME_FORMS)]
WindowId = Annotated[str, Path(max_length=64)]


class NewWindow(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A shutdown is left out of what is due. Readings taken in maintenance are due, and not valid."""

    type: WindowType
    start: _Time
    end: _Time
    reason: Annotated[str, Meta(max_length=200)]
    codes: Annotated[tuple[str, ...], Meta(max_length=20, description="For maintenance. By default all")] = ()


class WindowView(msgspec.Struct, kw_only=True):
    """A window. It lasts up to, but not including, `end`."""

    id: str
    station: str
    type: WindowType
    start: datetime
    end: datetime
    reason: str
    codes: tuple[str, ...]
    by: Annotated[str, Meta(description="The token that last changed it")]
    updated: datetime


@routes("GET /stations/{id}/windows")
async def list_windows(
    context: AppContext, index: Stations, station: StationId, start: From = None, end: To = None
) -> Page[WindowView]:
    """List a station's shutdowns and maintenance windows that overlap a range, earliest first."""
    await index.state(station)
    first, last = span(start, end, context.registry.peer(station).zone, (0, FOREVER))
    entered = await window_table(context.store).get(key(station)) or {}
    return Page(
        [
            _view(context, station, identifier, each)
            async for identifier, each in paced(sorted(entered.items(), key=lambda item: item[1].window.start))
            if each.window.start <= last and first < each.window.end
        ]
    )


@routes("POST /stations/{id}/windows", "command", accepts={JSON: NewWindow}, statuses=(201,))
async def add_window(
    context: AppContext, audit: Audited, index: Stations, caller: CurrentUser, station: StationId, body: Body
) -> WindowView:
    """Enter a shutdown or a maintenance window, ahead of time or afterwards."""
    await index.state(station)
    identifier, new = new_id(context.clock()), _entered(context, caller, station, body)
    await _save(context, audit, station, identifier, new, exists=False)
    return _view(context, station, identifier, new)


@routes("PUT /stations/{id}/windows/{window}", "command", accepts={JSON: NewWindow})
async def replace_window(
    context: AppContext, audit: Audited, caller: CurrentUser, station: StationId, window: WindowId, body: Body
) -> WindowView:
    """Change a window."""
    new = _entered(context, caller, station, body)
    await _save(context, audit, station, window, new)
    return _view(context, station, window, new)


@routes("DELETE /stations/{id}/windows/{window}", "command")
async def delete_window(context: AppContext, audit: Audited, station: StationId, window: WindowId) -> None:
    """Remove a window."""
    await _save(context, audit, station, window, None)


def _entered(context: Context, caller: Caller, station: str, body: bytes) -> Entered:
    given, here, config = parse(body, NewWindow), context.registry.peer(station).zone, context.config
    start = moment("start", given.start, here) // SECOND * SECOND
    end = (moment("end", given.end, here, end=True) + 1) // SECOND * SECOND  # a date lasts to the next midnight
    if end <= start:
        raise HttpError(422, "end: must be after `start`")
    if not given.reason.strip():
        raise HttpError(422, "reason: say why")
    if given.codes and given.type == "shutdown":
        raise HttpError(422, "codes: a shutdown concerns the whole station; leave them out")
    settings = context.registry.stations.get(station) or Station(id="unregistered")
    try:
        check_codes("codes", given.codes, settings.st, config.codebook, config.instrument_codes | codes_of(settings))
    except ConfigError as error:
        raise HttpError(422, str(error)) from None
    window = Window(type=given.type, start=start, end=end, reason=given.reason.strip(), codes=given.codes)
    return Entered(window, caller.name, context.clock())


async def _save(
    context: Context, audit: Action, station: str, identifier: str, new: Entered | None, exists: bool = True
) -> None:
    old: Entered | None = None

    def change(found: dict[str, dict[str, Entered] | None]) -> dict[str, dict[str, Entered] | None]:
        nonlocal old
        entered = found[key(station)] or {}
        old = entered.pop(identifier, None)
        if exists and old is None:
            raise HttpError(404, "no such window")
        if len(entered) >= MAX_WINDOWS:
            raise HttpError(422, f"a station has at most {MAX_WINDOWS:,} windows; remove old ones")
        return {key(station): (entered | {identifier: new} if new else entered) or None}

    await window_table(context.store).update([key(station)], change)
    before, after = (each and _view(context, station, identifier, each) for each in (old, new))
    audit.note(Change(f"/stations/{station}/windows/{identifier}", before, after, station))


def _view(context: Context, station: str, identifier: str, entered: Entered) -> WindowView:
    window, here = entered.window, context.registry.peer(station).zone
    return WindowView(
        id=identifier,
        station=station,
        type=window.type,
        start=local_time(window.start, here),
        end=local_time(window.end, here),
        reason=window.reason,
        codes=window.codes,
        by=entered.by,
        updated=local_time(int(entered.time * SECOND), here),
    )
