"""Checks and stores changes to stations, for the routes that make them."""

from typing import Any

import msgspec

from envbridge.api.access import Caller
from envbridge.api.problems import HttpError
from envbridge.app.context import Context
from envbridge.config import Config, ConfigError
from envbridge.config.codes_file import check_meanings
from envbridge.config.convert import convert
from envbridge.config.stations import Station
from envbridge.stations.changes import MAX_LISTED
from envbridge.stations.index import StationIndex
from envbridge.store import StoreError
from envbridge.store.state import audit as audit_log
from envbridge.store.state.commands import MASK
from envproto.protocols import SECRET_SETTINGS

MAX_STATIONS = 200_000


def checked_station(
    given: dict[str, Any], old: Station | None, config: Config, merge: bool, place: str = ""
) -> Station:
    """With `merge`, settings that are not given keep their old values. `place` begins the message of a refusal."""
    before = settings_of(old)
    kept = {name: before.get(name) for name in SECRET_SETTINGS if given.get(name) == MASK}
    for name, secret in kept.items():
        if secret is None:
            raise HttpError(422, f"{place}{name}: {MASK} keeps a secret, but the station has none; give the secret")
    settings = (before if merge else {}) | given | kept
    try:
        station = convert(
            {k: v for k, v in settings.items() if v is not None or k not in Station.__struct_fields__}, Station
        )
        if "codes" in given:
            check_meanings(station, config.codebook)
        if "limits" in given or "expected" in given:
            config.check_station_codes(station)
    except ConfigError as error:
        raise HttpError(422, f"{place}{error}") from None
    return station


def settings_of(station: Station | None) -> dict[str, Any]:
    return msgspec.to_builtins(station) if station else {}


def require_same_tags(caller: Caller, old: Station | None, new: Station) -> None:
    """Tags decide which tokens and destinations get a station, so only a token for all stations changes them."""
    if caller.stations is not None and set(new.tags) != set(old.tags if old else ()):
        raise HttpError(403, "tags: a token that is limited to some stations cannot change them")


async def register(context: Context, audit: audit_log.Action, stations: list[Station]) -> None:
    """Stores the settings, and notes those that change for the audit log.

    A batch at a time, since acknowledgements wait for the store while it commits one.
    """
    known = context.registry.stations
    if (new_count := sum(each.id not in known for each in stations)) and len(known) + new_count > MAX_STATIONS:
        raise HttpError(422, f"a bridge registers at most {MAX_STATIONS:,} stations")
    for start in range(0, len(stations), MAX_LISTED):
        batch = stations[start : start + MAX_LISTED]
        pairs = zip([context.registry.stations.get(station.id) for station in batch], batch, strict=True)
        audit.note_all(_change(new.id, old, new) for old, new in pairs if old != new)
        try:
            await context.registry.put(batch)
        except StoreError as error:
            raise StoreError(f"{error}; {start:,} of {len(stations):,} stations are done, so send it again") from error


async def remove(
    context: Context, audit: audit_log.Action, index: StationIndex, station: str, only_pending: bool = False
) -> None:
    async with index.edit_lock:
        await context.registry.refresh()
        if await index.state(station) != "pending" and only_pending:
            raise HttpError(409, "this station is no longer pending, so it stays")
        audit.note(_change(station, context.registry.stations.get(station), None))
        await index.remove(station)
    for command in await context.store.commands.open(station):
        await context.commands.cancel(command.id)


def _change(station: str, before: Station | None, after: Station | None) -> audit_log.Change:
    return audit_log.Change(f"/stations/{station}", before, after, station)
