"""Simulated stations of every sort against the gateway."""

from datetime import datetime, timedelta

import pytest
from msgspec import inspect

from envbridge.config.types import Address
from envbridge.simulator.sites import HOUR, SITES
from envbridge.simulator.station import SimulatedStation
from envbridge.tasks import background
from envproto import Settings
from envproto.protocols import PROTOCOLS
from envproto.station import CHINA

SORTS = [name for name in SITES if name != "modbus"]
LIKELY = {"code": "w01018", "codes": ["011"], "info": "i12001", "name": "a.bmp", "number": 1, "quantity": "level"}
LIKELY["elements"] = ["Z"]
MAY_BE_EMPTY = {"szy206": {"get_unconfirmed"}, "sl651": {"get_manual_entry", "get_pump_motor"}}


@pytest.fixture(params=SORTS)
async def station(request, rig):
    site = SITES[request.param]
    rig.clock = lambda: datetime.now(CHINA).timestamp()
    await rig.start(stations=[{"id": site.station_id(1)}])
    station = SimulatedStation(site, Settings(id=site.station_id(1), password=site.password), interval=60, history=HOUR)
    async with background(station.play(Address("127.0.0.1", rig.ports[site.protocol]))):
        await rig.records(6)
        await rig.presence(site.station_id(1), online=True)
        yield station


async def run(rig, station, command, **params):
    ended = await rig.outcome(await rig.submit(station.peer.settings.id, command, **params))
    assert ended.status == "succeeded", (command, ended.error)
    return ended


async def test_it_answers_every_query(rig, station):
    now = datetime.now(CHINA)
    likely = LIKELY | {"from": (now - timedelta(hours=3)).isoformat(), "to": now.isoformat()}
    likely["kind"] = "hour" if station.site.protocol == "hj212" else "realtime"
    for spec in PROTOCOLS[station.site.protocol].commands(station.peer).values():
        if not spec.changes:
            fields = inspect.type_info(spec.params).fields
            needed = [field.encode_name for field in fields if field.required or field.name in ("kind", "quantity")]
            ended = await run(rig, station, spec.name, **{name: likely[name] for name in needed})
            assert ended.result or ended.records or spec.name in MAY_BE_EMPTY.get(station.site.protocol, ()), spec.name


async def test_it_keeps_the_time_that_it_is_given(rig, station):
    await run(rig, station, "set_time", time="2024-05-06T07:08:00")
    assert (await run(rig, station, "get_time")).result["time"].startswith("2024-05-06T07:08")


async def test_both_sides_change_to_a_new_password(rig, station):
    if station.site.dialect != "ambient-air":  # which has none
        password = "654321" if station.site.protocol == "hj212" else "6543"
        await run(rig, station, "set_password", password=password)
        known = rig.context.registry.stations[station.peer.settings.id]
        assert known.password == password or known.pw == station.peer.settings.pw is not None
    await run(rig, station, "set_time")
