"""The parts of a request that several routes take, each with its limit."""

import asyncio
import codecs
import re
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from datetime import date, datetime, time, tzinfo
from itertools import count
from typing import Annotated, Any, TypeAlias, TypeVar
from urllib.parse import unquote

import msgspec
from fastapi import Depends, Path, Query, Request

from envbridge.api.access import CurrentUser
from envbridge.api.problems import HttpError
from envbridge.config.stations import MAX_ID
from envbridge.stations.ingest import Invalid, check_value_count, read_json
from envproto.record import plausible

MAX_PAGE = 1000
MAX_PATTERNS = 100
MAX_BODY = 256 * 2**10
UPLOAD_SECONDS = 120
TIME_FORMS = "ISO 8601, such as 2026-03-01T08:00:00+08:00. With no offset it is station time; a date is the whole day"

T = TypeVar("T")


def body_up_to(most: int) -> Callable[[Request], Awaitable[bytes]]:
    async def read(request: Request) -> bytes:
        too_large = HttpError(413, f"body: at most {most >> 10:,} KiB; send less at a time")
        if int(request.headers.get("content-length", 0)) > most:
            raise too_large
        body = bytearray()
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > most:
                        raise too_large
        except TimeoutError:
            raise HttpError(408, f"body: did not arrive within {UPLOAD_SECONDS} s") from None
        return bytes(body)

    return read


def parse(body: bytes, model: type[T], place: str = "") -> T:
    """JSON, whatever the Content-Type says. No body is an empty object."""
    try:
        return read_json(body or b"{}", model)
    except ValueError as error:
        raise HttpError(422, f"{place}{error}") from None


def json_objects(body: bytes, most_values: int) -> Iterator[dict[str, Any]]:
    """For a large body: an object, or those of an array, each decoded only when it is asked for."""
    try:
        check_value_count(body, most_values)
    except Invalid as error:
        raise HttpError(413, f"body: {error}") from None
    is_array = body.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"[")
    return map(_json_object, count(), parse(body, list[msgspec.Raw]) if is_array else [msgspec.Raw(body)])


def _json_object(index: int, text: msgspec.Raw) -> dict[str, Any]:
    if len(text) > MAX_BODY:
        raise HttpError(413, f"[{index}]: at most {MAX_BODY >> 10} KiB for one object")
    return parse(bytes(text), dict[str, Any], f"[{index}]: ")


def moment(field: str, text: str, zone: tzinfo, end: bool = False) -> int:
    """Unix milliseconds. As an `end`, a bare date means the last moment of that day."""
    text = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text)  # a + that was not escaped in the query
    with suppress(ValueError):
        if len(text) <= len("2026-03-01"):
            given = datetime.combine(date.fromisoformat(text), time.max if end else time.min)
        else:
            given = datetime.fromisoformat(text)
        if plausible(given):
            return int((given if given.tzinfo else given.replace(tzinfo=zone)).timestamp() * 1000)
    raise HttpError(422, f"{field}: write a time from 1971 to 2099 in {TIME_FORMS}")


def span(start: str | None, end: str | None, zone: tzinfo, default: tuple[int, int]) -> tuple[int, int]:
    first = default[0] if start is None else moment("from", start, zone)
    last = default[1] if end is None else moment("to", end, zone, end=True)
    if first > last:
        raise HttpError(422, "from: is after `to`")
    return first, last


def check_patterns(stations: list[str]) -> None:
    """Each pattern is tried on every station, so their number is limited."""
    if sum("*" in entry or "?" in entry for entry in stations) > MAX_PATTERNS:
        raise HttpError(422, f"stations: at most {MAX_PATTERNS} patterns")


def decode_cursor(cursor: str, model: type[T]) -> T:
    """The reverse of `encode_cursor`."""
    try:
        return msgspec.json.decode(bytes.fromhex(cursor), type=model)
    except (ValueError, msgspec.DecodeError):
        raise HttpError(422, "cursor: give the `next` of the page before, as it came") from None


def encode_cursor(place: object) -> str:
    """A cursor that needs no escaping in a URL."""
    return msgspec.json.encode(place).hex()


async def _station(id: Annotated[str, Path(description="The MN, or a terminal's address")], caller: CurrentUser) -> str:
    station = unquote(id)
    caller.require(station)
    return station


async def _station_filter(
    caller: CurrentUser,
    station: Annotated[str | None, Query(max_length=MAX_ID, description="Only this station")] = None,
) -> str | None:
    if station is not None:
        caller.require(station)
    return station


Body: TypeAlias = Annotated[bytes, Depends(body_up_to(MAX_BODY))]
StationId: TypeAlias = Annotated[str, Depends(_station)]
StationFilter: TypeAlias = Annotated[str | None, Depends(_station_filter)]
Limit: TypeAlias = Annotated[int, Query(ge=1, le=MAX_PAGE, description="The most items in the page")]
Cursor: TypeAlias = Annotated[str | None, Query(max_length=2000, description="The `next` of the page before")]
From: TypeAlias = Annotated[str | None, Query(alias="from", max_length=50, description=f"Inclusive. {TIME_FORMS}")]
To: TypeAlias = Annotated[str | None, Query(alias="to", max_length=50, description="Inclusive")]
Position: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
"""A time or a `seq` in a cursor."""
