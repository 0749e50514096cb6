"""A small network of every type of station, with a day of history."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime

from msgspec.structs import replace

from envbridge.app.context import Context
from envbridge.commands.service import Request
from envbridge.config import Config
from envbridge.config.devices import Device
from envbridge.config.stations import Station
from envbridge.config.types import Address
from envbridge.simulator import instrument
from envbridge.simulator.sites import DAY, HOUR, SITES, Site
from envbridge.simulator.station import PAST_STEP, SimulatedStation
from envbridge.store import entry
from envbridge.tasks import background, repeat
from envproto import codes
from envproto.alarms.limits import Limit
from envproto.protocols import PROTOCOLS
from envproto.station import Settings

INTERVAL = 5
_MODBUS = SITES["modbus"]
_MODBUS_ID = _MODBUS.station_id(1)
_SPILL_CODE, _SPILL_LIMIT = "011", Limit(max=80, kind="realtime")
_SPILL_SECONDS, _SPILL_EVERY = range(10, 30), 600
"""The instrument's COD breaks its limit in these seconds of every ten minutes."""


def stations() -> list[SimulatedStation]:
    sites = [site for site in SITES.values() if site is not _MODBUS]
    fleet = [
        SimulatedStation(site, Settings(id=site.station_id(1), password=site.password), INTERVAL, DAY) for site in sites
    ]
    fleet[0].missed = time.time() - 9 * HOUR, time.time() - 6 * HOUR  # a gap to fetch
    return fleet


@asynccontextmanager
async def with_stations(config: Config) -> AsyncIterator[Config]:
    """Runs the simulated Modbus instrument, and yields the configuration with it and the stations added."""
    model = instrument.of_profile("shanxi-water", list(_MODBUS.levels))
    began = time.monotonic()

    async def drift() -> None:
        spilling = int(time.monotonic() - began) % _SPILL_EVERY in _SPILL_SECONDS
        for code in _MODBUS.levels:
            model.set(code, _MODBUS.value(_MODBUS_ID, code, time.time()) + 60 * (spilling and code == _SPILL_CODE))

    async with instrument.playing("modbus-tcp://127.0.0.1:0", {1: model}) as url, background(repeat(drift, 1)):
        device = Device(station=_MODBUS_ID, url=url, profile="shanxi-water", codes=tuple(_MODBUS.levels))
        known = {station.id for station in config.stations}
        added = [_registration(site) for site in SITES.values() if site.station_id(1) not in known]
        yield replace(config, stations=(*config.stations, *added), devices=(*config.devices, device))


def _registration(site: Site) -> Station:
    wire = PROTOCOLS.get(site.protocol)
    return Station(
        id=site.station_id(1),
        name=site.name,
        protocol=wire.name if wire else None,
        minute_interval=site.statistics.get("minute", 0) // 60 or None,
        realtime_interval=PAST_STEP,  # that of its history, which would be graded as missing at the live interval
        limits={_SPILL_CODE: _SPILL_LIMIT} if site is _MODBUS else {},
        **site.settings,
    )


async def play(context: Context, listeners: Mapping[str, Address]) -> None:
    now = time.time()
    past = list(_MODBUS.records(_MODBUS_ID, "realtime", PAST_STEP, now - DAY, now))
    for record in past:  # an instrument has no history to send, so the demo stores some
        record.received = datetime.fromtimestamp(now, record.received.tzinfo)  # or it counts as waiting for a day
        for code, reading in record.values.items():
            reading |= {k: v for k, v in codes.describe(code, _MODBUS.st, "2005").items() if k != "cou_unit"}
    await context.store.writer.add(map(entry, past))
    fleet = [station for station in stations() if station.site.protocol in listeners]
    for station in fleet:
        if spec := PROTOCOLS[station.site.protocol].commands(station.peer).get("get_image"):
            is_numbered = "number" in spec.params.__struct_fields__
            request = Request(command=spec.name, params={"number": 1} if is_numbered else {})
            await context.commands.submit(station.peer.settings.id, request, "demo")
    await asyncio.gather(*(station.play(listeners[station.site.protocol]) for station in fleet))
