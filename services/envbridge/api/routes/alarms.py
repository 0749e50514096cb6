"""Listing and acknowledging the bridge's own alarms."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from fastapi import Depends, Path, Query
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, CurrentUser, TagFilteredUser
from envbridge.api.inputs import Body, Cursor, Limit, StationFilter, decode_cursor, encode_cursor, parse
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, Page, Routes
from envbridge.app.context import Context
from envbridge.store.state.alarms import Acknowledgement, StoredAlarm
from envbridge.store.state.audit import Change
from envproto.record import Period

MAX_SCANNED = 20_000
"""Alarms that one request looks through. A page may then be short, and still have a `next`."""

routes = Routes("Alarms")


class Acknowledge(msgspec.Struct, forbid_unknown_fields=True):
    """What the operator has to say."""

    note: Annotated[str, Meta(max_length=1000)] = ""


class Acknowledged(msgspec.Struct):
    """Who acknowledged an alarm, and when."""

    by: str
    time: datetime
    note: str


class AlarmView(msgspec.Struct, kw_only=True):
    """One alarm, from raised to cleared."""

    id: str
    station: str
    station_name: str | None
    rule: str
    name: Annotated[str | None, Meta(description="Of its `[[alarms]]` entry. null for a station's `limits`")]
    code: str | None
    device: str | None
    state: Literal["raised", "cleared"]
    value: Annotated[float | None, Meta(description="What raised it")]
    limit: float | None
    unit: str | None
    flag: str | None
    time: Annotated[datetime, Meta(description="The stamp of the record that raised it")]
    period: Period | None
    cleared: Annotated[datetime | None, Meta(description="The stamp of the record that cleared it")]
    late: Annotated[bool, Meta(description="Its period came after newer ones")]
    warnings: list[str]
    acknowledged: Acknowledged | None


async def _alarm(id: Annotated[str, Path(max_length=64)], context: AppContext, caller: CurrentUser) -> StoredAlarm:
    entry = await context.store.alarms.get(id)
    if entry is None or not caller.sees(entry.raised.station):
        raise HttpError(404, "no such alarm")
    return entry


Named = Annotated[StoredAlarm, Depends(_alarm)]


@routes("GET /alarms")
async def list_alarms(
    context: AppContext,
    caller: TagFilteredUser,
    station: StationFilter,
    state: Literal["raised", "cleared"] | None = None,
    rule: Annotated[str | None, Query(max_length=64, description="Such as `limit`, or a rule's name")] = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[AlarmView]:
    """List the alarms that the bridge has raised, newest first."""
    found: list[StoredAlarm] = []
    scanned, last, more = 0, None, False
    before = decode_cursor(cursor, str) if cursor else None
    async for entry in context.store.alarms.newest(station, state == "raised", before):
        if more := len(found) >= limit or scanned >= MAX_SCANNED:
            break
        scanned, last, alarm = scanned + 1, entry.id, entry.raised.alarm
        is_of_rule = alarm and (rule is None or rule in (alarm.rule, alarm.name))
        if is_of_rule and state in (None, _state(entry)) and caller.sees(entry.raised.station):
            found.append(entry)
    return Page(await _views(context, found), encode_cursor(last) if more else None)


@routes("GET /alarms/{id}")
async def get_alarm(context: AppContext, entry: Named) -> AlarmView:
    """Read an alarm."""
    return (await _views(context, [entry]))[0]


@routes("POST /alarms/{id}/acknowledge", "command", accepts={JSON: Acknowledge})
async def acknowledge_alarm(
    context: AppContext, audit: Audited, caller: CurrentUser, entry: Named, body: Body
) -> AlarmView:
    """Acknowledge an alarm, with a note.

    It stays raised until its cause ends. A second acknowledgement replaces the first, which the audit log keeps.
    """
    table = context.store.alarms.acknowledgements
    old, new = await table.get(entry.id), Acknowledgement(caller.name, context.clock(), parse(body, Acknowledge).note)
    await table.put({entry.id: new})
    before, after = (_acknowledged(entry, each) for each in (old, new))
    audit.note(Change(f"/alarms/{entry.id}", before, after, entry.raised.station))
    return _view(context, entry, new)


def _state(entry: StoredAlarm) -> Literal["raised", "cleared"]:
    return "cleared" if entry.cleared else "raised"


async def _views(context: Context, entries: list[StoredAlarm]) -> list[AlarmView]:
    seen = await context.store.alarms.acknowledgements.get_many([entry.id for entry in entries])
    return [_view(context, entry, acknowledgement) for entry, acknowledgement in zip(entries, seen, strict=True)]


def _view(context: Context, entry: StoredAlarm, seen: Acknowledgement | None) -> AlarmView:
    raised, cleared = entry.raised, entry.cleared
    assert raised.alarm
    warnings = [*(raised.warnings or ()), *((cleared and cleared.warnings) or ())]
    known = context.registry.stations.get(raised.station)
    return AlarmView(
        **msgspec.structs.asdict(msgspec.structs.replace(raised.alarm, state=_state(entry))),
        station=raised.station,
        station_name=known.name if known else None,
        device=raised.device,
        time=raised.time,
        period=raised.period,
        cleared=cleared.time if cleared else None,
        warnings=list(dict.fromkeys(warnings)),
        acknowledged=_acknowledged(entry, seen),
    )


def _acknowledged(entry: StoredAlarm, seen: Acknowledgement | None) -> Acknowledged | None:
    if seen is None:
        return None
    return Acknowledged(seen.by, datetime.fromtimestamp(int(seen.time), entry.raised.time.tzinfo), seen.note)
