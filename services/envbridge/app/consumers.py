"""Registers the processors that read the store's log. Every process does so, since theirs may be down."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from envbridge.stations.registry import Registry
from envbridge.store import Store
from envbridge.tasks import background, repeat
from envproto.record import Kind

STATISTICS = "statistics"

_HOUR = 3600.0
_LOOKBACK: dict[Kind, float] = {"realtime": _HOUR, "minute": 2 * _HOUR, "hour": 27 * _HOUR}
"""By kind: the longest period computed from it, plus the wait for late records."""


@asynccontextmanager
async def registered(store: Store, registry: Registry) -> AsyncIterator[None]:
    with_statistics: set[str] = set()
    changed = asyncio.Event()

    def settings_changed(stations: Iterable[str]) -> None:
        for station in stations:
            with_statistics.discard(station)
            if (known := registry.stations.get(station)) and known.statistics:
                with_statistics.add(station)
        changed.set()

    async def register() -> None:
        consumer = store.consumer(STATISTICS)
        await (consumer.register(_LOOKBACK) if with_statistics else consumer.unregister())

    settings_changed(registry.stations)
    registry.on_change.append(settings_changed)
    async with background(repeat(register, 10, changed)):
        yield
