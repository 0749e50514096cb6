"""Admitting pending stations, each with the password that it sent, and dismissing them."""

from typing import Annotated

import msgspec
from fastapi import Depends
from msgspec import Meta

from envbridge.api.access import AppContext, Audited, CurrentUser, Stations
from envbridge.api.inputs import StationId, body_up_to, check_patterns, parse
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, Routes
from envbridge.api.station_edits import register, remove
from envbridge.config import ConfigError
from envbridge.config.convert import convert
from envbridge.config.stations import Station
from envbridge.store.state.rejects import MAX_PENDING, Pending
from envbridge.store.state.tables import PAGE, key
from envproto.protocols import SECRET_SETTINGS

MAX_BODY = 2**20

routes = Routes("Stations")


class Admission(msgspec.Struct, forbid_unknown_fields=True):
    """Which pending stations to admit."""

    stations: Annotated[list[str], Meta(min_length=1, max_length=MAX_PENDING, description="Ids or patterns")]
    keep_password: Annotated[bool, Meta(description="From now on, require the password that each sent")] = True
    keys: Annotated[dict[str, str], Meta(description="Secret settings for each, such as `sm4_key`")] = {}


class Skipped(msgspec.Struct):
    """A station that was not admitted."""

    station: str
    reason: str


class Admitted(msgspec.Struct):
    """The outcome for each station."""

    admitted: list[str]
    without_password: Annotated[list[str], Meta(description="Those of `admitted` that may send any password")]
    skipped: list[Skipped]


@routes("POST /pending/admit", "admin", accepts={JSON: Admission})
async def admit_stations(
    context: AppContext,
    audit: Audited,
    index: Stations,
    caller: CurrentUser,
    body: Annotated[bytes, Depends(body_up_to(MAX_BODY))],
) -> Admitted:
    """Admit pending stations, and keep the password that each sent."""
    asked = parse(body, Admission)
    check_patterns(asked.stations)
    if not asked.keys.keys() <= {*SECRET_SETTINGS}:
        raise HttpError(422, f"keys: give only {', '.join(sorted(SECRET_SETTINGS))}")
    selector = context.registry.selector(asked.stations)
    for station in selector.ids:
        caller.require(station)
    async with index.edit_lock:
        await context.registry.refresh()
        pending = {station for station, state in (await index.states()).items() if state == "pending"}
        chosen = sorted(station for station in pending if selector.matches(station) and caller.sees(station))
        skipped = [Skipped(station, "it is not pending") for station in selector.ids if station not in pending]
        stations: list[Station] = []
        for start in range(0, len(chosen), PAGE):
            page = chosen[start : start + PAGE]
            for station, refusal in zip(
                page, await context.store.rejects.pending.get_many([key(each) for each in page]), strict=True
            ):
                try:
                    stations.append(_station(station, refusal if asked.keep_password else None, asked.keys))
                except ConfigError as error:
                    skipped.append(Skipped(station, str(error)))
        await register(context, audit, stations)
    return Admitted([each.id for each in stations], [each.id for each in stations if not each.password], skipped)


@routes("DELETE /pending/{id}", "admin")
async def dismiss_station(context: AppContext, audit: Audited, index: Stations, station: StationId) -> None:
    """Dismiss a pending station, until it next tries.

    The answer is 409 if it is not pending, as when someone has just admitted it.
    """
    await remove(context, audit, index, station, only_pending=True)


def _station(station: str, refusal: Pending | None, keys: dict[str, str]) -> Station:
    if refusal and refusal.conflict:
        raise ConfigError("it has sent different passwords; give the right one, or dismiss it and let it try again")
    return convert({"id": station} | (refusal.credentials if refusal else {}) | keys, Station)
