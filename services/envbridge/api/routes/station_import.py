"""Registering many stations from a file."""

import asyncio
import codecs
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
from fastapi import Depends, Query, Request, Response
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, Caller, CurrentUser, Stations
from envbridge.api.inputs import (
    body_up_to,
    json_objects,
)
from envbridge.api.messages import Message, explain_all
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, XLSX, Routes
from envbridge.api.station_edits import MAX_STATIONS, checked_station, register, require_same_tags
from envbridge.config import Config
from envbridge.config.stations import Station
from envbridge.config.stations_file import RowFaults, read_stations
from envbridge.files.sheets import MAX_BYTES, SheetError
from envbridge.files.text import Encoding
from envbridge.tasks import paced

MAX_VALUES = 12 * MAX_STATIONS
_TITLE = re.compile(rb'(?:\xef\xbb\xbf)?\s*\[[^][{}"\r\n]+\]\s*\S')
"""A CSV file may open with something in brackets. A JSON array ends at its bracket."""

_GivenStation: TypeAlias = tuple[int | None, dict[str, Any]]
"""A station's row, if it is from a sheet, and its settings."""

routes = Routes("Stations")


class Registered(msgspec.Struct):
    """The result of registering many stations."""

    created: int
    updated: int
    warnings: Annotated[list[str], Meta(description="What a person should look at")]
    warning_messages: list[Message]


@routes("POST /stations", "admin", accepts={JSON: list[Station], "text/csv": bytes, XLSX: bytes}, own_timeout=True)
async def register_stations(
    context: AppContext,
    audit: Audited,
    index: Stations,
    caller: CurrentUser,
    request: Request,
    body: Annotated[bytes, Depends(body_up_to(MAX_BYTES))],
    encoding: Annotated[Encoding | None, Query(description="Of a CSV file. Detected by default")] = None,
) -> Registered:
    """Register many stations, from JSON, CSV or XLSX.

    The body is the file itself. One bad entry refuses them all. A station that exists keeps the settings that are
    not given.
    """
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HttpError(415, "body: send the file itself, not a form; with curl, use --data-binary @FILE")
    async with index.edit_lock:  # also so that only one workbook is in memory at a time
        given, warnings = await asyncio.to_thread(_read, body, encoding)
        await context.registry.refresh()
        known = context.registry.stations
        stations = await _merged(given, known, context.config, caller)
        async for station in paced(stations):
            caller.require(station)
            require_same_tags(caller, known.get(station), stations[station])
        created = len(stations.keys() - known.keys())
        await register(context, audit, list(stations.values()))
    return Registered(created, len(stations) - created, warnings, explain_all(warnings))


@routes("GET /templates/stations", returns={XLSX: bytes})
async def get_stations_template(language: Literal["en", "zh"] = "zh") -> Response:
    """Download an empty workbook to import stations with.

    Its columns are formatted as text, so that a spreadsheet keeps each digit of an MN.
    """
    from envbridge.api.forms.stations_template import stations_template  # openpyxl is a large import

    headers = {"Content-Disposition": 'attachment; filename="stations.xlsx"'}
    return Response(await asyncio.to_thread(stations_template, language), 200, headers, XLSX)


def _read(body: bytes, encoding: Encoding | None) -> tuple[Iterable[_GivenStation], list[str]]:
    opening = body.removeprefix(codecs.BOM_UTF8).lstrip()[:1]
    if opening == b"{" or (opening == b"[" and not _TITLE.match(body)):
        return ((None, settings) for settings in json_objects(body, MAX_VALUES)), []
    try:
        entries, warnings = read_stations(body, encoding)
    except RowFaults as error:
        raise HttpError(422, str(error), error.faults) from None
    except SheetError as error:
        raise HttpError(422, str(error)) from None
    return [(entry.number, entry.given) for entry in entries], warnings


async def _merged(
    given: Iterable[_GivenStation], known: Mapping[str, Station], config: Config, caller: Caller
) -> dict[str, Station]:
    stations: dict[str, Station] = {}
    faults = []
    async for index, (row, settings) in paced(enumerate(given)):
        caller.require(str(settings.get("id")))  # first, or an error could tell of another station's settings
        place = f"row {row}: " if row else f"station [{index}]: "
        try:
            station = checked_station(settings, known.get(str(settings.get("id"))), config, merge=True, place=place)
        except HttpError as error:
            if not row:
                raise
            faults.append(str(error))
            continue
        if stations.setdefault(station.id, station) is not station:
            raise HttpError(422, f"station [{index}]: id {station.id} is given twice; keep one")
    if faults:
        raise HttpError(422, str(RowFaults(faults)), faults)
    return stations
