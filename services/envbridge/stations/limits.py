"""Finds the limits that a station's records never meet, since those would stay silent for ever."""

from envbridge.config.stations import Station
from envbridge.store import Store
from envbridge.store.log.history import decode
from envproto.alarms.readings import find_reading


async def unmatched_limits(store: Store, station: Station | None) -> list[str]:
    """A warning for each. There is none for a station that has sent no readings."""
    if not (station and station.limits):
        return []
    latest = [record for record in map(decode, await store.history.latest(station.id)) if record.values]
    return [
        f"limits.{code}: no {limit.kind} record has had this code yet; check the code and the limit's kind"
        for code, limit in station.limits.items()
        if latest and not any(each.kind == limit.kind and find_reading(each.values, code, each.st) for each in latest)
    ]
