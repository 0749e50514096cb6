"""Stations must not go missing, and real rejects must not be buried. Each test runs on both stores."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from envbridge import gateway
from envbridge.gateway import stations
from envbridge.store.state import dtu_packets
from envbridge.store.state.presence import SHARED_FOR
from envproto.hj212.centre.periods import learnt_timing
from tests.api.support import bridge
from tests.support.basics import Clock, until
from tests.support.redis import Redis
from tests.support.stations import Line, hj212, level_report, stamp, upload

RECORD = {"kind": "realtime", "time": "2026-03-01T08:00:00", "values": {"w01018": {"Rtd": 1}}}
TERMINAL = "3201010700"


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


class Bridges:
    """Starts bridges on one store and one clock, and connects to them."""

    def __init__(self, directory, store):
        self.clock = Clock()
        self.stack = AsyncExitStack()
        self._directory, self._store = directory, store

    async def start(self, *listeners, **table):
        listeners = [{"protocol": "hj212", "bind": "127.0.0.1:0"} | each for each in listeners or [{}]]
        services = ("api", "gateway")
        started = bridge(self._directory, services, self.clock, listeners=listeners, store=self._store, **table)
        return await self.stack.enter_async_context(started)

    async def connect(self, api, listener=0):
        line = await Line.open([address for name, address in api.context.listening if name != "http"][listener].port)
        self.stack.callback(line.close)
        return line


@pytest.fixture(params=["sqlite", "redis"])
async def bridges(request, tmp_path):
    store = {}
    if request.param == "redis":
        server = request.getfixturevalue("redis")
        server.client.flushall()
        store = {"url": server.url}
    made = Bridges(tmp_path, store)
    async with made.stack:
        yield made


async def listed(api, path, count, **params):
    async def enough():
        items = [item for page in await api.pages(path, **params) for item in page]
        return len(items) >= count and items

    return await until(enough)


async def test_every_unknown_station_of_a_burst_is_pending(bridges):
    api = await bridges.start({"unknown_stations": "refuse"})
    for n in range(150):
        (await bridges.connect(api)).send(*(upload(f"S{n:03}", number) for number in range(10)))
    assert [each["id"] for each in await listed(api, "/stations", 150, pending=True)] == [
        f"S{n:03}" for n in range(150)
    ]


async def test_a_station_that_was_accepted_does_not_return_to_pending(bridges):
    api = await bridges.start({"unknown_stations": "refuse"}, {"unknown_stations": "accept"})
    refusing, accepting = await bridges.connect(api, 0), await bridges.connect(api, 1)
    refusing.send(upload("A", 0))
    await listed(api, "/stations", 1, pending=True)
    await accepting.ask(upload("A", 0, cn="2061"))
    await api.online("A")
    accepting.close()
    await api.online("A", False)
    assert not (await api.get("/stations/A"))["pending"]
    assert [each["station"] for each in (await api.get("/reports/delivery"))["stations"]] == ["A"]
    bridges.clock.now += 1
    refusing.send(upload("A", 1))
    await listed(api, "/stations", 1, pending=True)


@pytest.mark.parametrize("frame", [upload("A", 1), upload("A", 1, extra="Flag=7;PNUM=2;PNO=1")], ids=["whole", "part"])
async def test_a_station_is_known_to_the_api_as_soon_as_it_is_acknowledged(bridges, monkeypatch, frame):
    api = await bridges.start()
    save = api.context.store.presence.save

    async def slow_save(presences):
        await asyncio.sleep(0.15)
        await save(presences)

    monkeypatch.setattr(api.context.store.presence, "save", slow_save)
    line = await bridges.connect(api)
    for _ in ("new", "removed and back"):
        assert b"CN=9014" in await line.ask(frame)
        assert (await api.get("/stations/A"))["online"]
        assert (await api.http.delete("/stations/A")).status_code == 204
        bridges.clock.now += 1


async def test_refused_frames_take_no_place(bridges):
    api = await bridges.start(gateway={"max_stations": 1})
    unreadable = [upload(mn, 1, data="\x01" * 20)[:-6] + b"0000\r\n" for mn in "BC"]
    keyless = upload("D", 1, data="\x01" * 20, extra="Flag=9")[:-6] + b"0000\r\n"
    assert b"MN=A" in await (await bridges.connect(api)).ask(*unreadable, keyless, upload("A", 1), upload("E", 1))
    reasons = [each["reason"] for each in await listed(api, "/rejects", 4)]
    assert reasons == ["too-many-stations", "no-key", "bad-crc", "bad-crc"]
    assert [each["id"] for each in await listed(api, "/stations", 1)] == ["A"]


async def test_ingest_frees_the_place_of_a_station_that_is_removed_or_registered(bridges):
    api = await bridges.start(gateway={"max_stations": 1})
    await api.json("POST", "/stations/A/records", 201, json=RECORD)
    await api.refusal("POST", "/stations/B/records", 422, json=RECORD)
    assert (await api.http.delete("/stations/A")).status_code == 204
    await api.json("POST", "/stations/B/records", 201, json=RECORD)
    await api.json("PUT", "/stations/B", 201)
    await api.json("POST", "/stations/C/records", 201, json=RECORD)
    await api.refusal("POST", "/stations/A/records", 422, json=RECORD)


def reading(number, value):
    return upload("A", number, data=f"DataTime={stamp(number)};w01018-Rtd={value}")


async def shared_by(api):
    return (await api.http.get("/stations/A")).json().get("shared_by")


async def test_two_devices_with_one_mn_are_shown_until_it_stops(bridges):
    api = await bridges.start()
    lines = [await bridges.connect(api), await bridges.connect(api)]
    for number in range(2):
        for value, line in enumerate(lines):
            await line.ask(reading(number, value))
    peers = sorted("{}:{}".format(*line.writer.get_extra_info("sockname")) for line in lines)
    assert await until(lambda: shared_by(api)) == peers
    await bridges.stack.aclose()
    api = await bridges.start()
    await (await bridges.connect(api)).ask(reading(9, 1))
    await api.online("A")
    assert "two devices" in (await api.get("/stations/A"))["warnings"][0]
    bridges.clock.now += SHARED_FOR
    assert await shared_by(api) == []


async def test_a_reconnect_and_a_spare_connection_are_one_device(bridges):
    api = await bridges.start()
    await (await bridges.connect(api)).ask(reading(0, 50))
    lines = [await bridges.connect(api), await bridges.connect(api)]
    for number in range(1, 6):
        for line in lines:
            await line.ask(reading(number, number * number))
    await bridges.stack.aclose()
    assert await shared_by(await bridges.start()) == []


@pytest.mark.parametrize("bridges", ["redis"], indirect=True)
async def test_two_devices_on_two_gateways_are_found(bridges):
    gateways = [await bridges.start(), await bridges.start()]
    lines = [await bridges.connect(api) for api in gateways]

    async def found():
        for value, line in enumerate(lines):
            bridges.clock.now += 1
            await line.ask(reading(int(bridges.clock.now) % 9999, 20 + 70 * value))
        return await shared_by(gateways[0])

    assert len(await until(found)) == 2


def hour(number, sent):
    return hj212(f"QN={stamp(sent)}000;ST=32;CN=2061;PW=1;MN=A;Flag=5;CP=&&DataTime={stamp(number)};011-Avg=1&&")


async def test_a_habit_is_saved_at_once_and_follows_the_station_to_another_gateway(bridges, monkeypatch):
    monkeypatch.setattr(stations, "SAVE_EVERY", 3600)
    known = []
    monkeypatch.setattr(
        gateway, "KnownStations", lambda context: known.append(stations.KnownStations(context)) or known[-1]
    )
    first = await bridges.start()
    second = await bridges.start() if first.context.config.store.url else first
    line = await bridges.connect(first)
    await line.ask(upload("A", -1))
    await first.online("A")
    await line.ask(hour(0, sent=0))

    async def saved():
        return (await second.get("/stations/A"))["learnt"]["stamp"] == {"hour": "end"}

    await until(saved)
    if second is not first:
        await until(lambda: "hour" in learnt_timing(known[1].copy("A")).stamp)
        bridges.clock.now += 1
        await (await bridges.connect(second)).ask(hour(-5 * 3600, sent=1))
        oldest = (await second.get("/stations/A/records", kind="hour"))["items"][0]
        assert (oldest["time"][11:16], oldest["period"]["start"][11:16]) == ("07:00", "06:00")


async def test_an_unregistered_station_confirms_its_length_on_another_connection(bridges):
    api = await bridges.start()
    frame = upload("A", 0, data=f"DataTime={stamp(0)};Vendor=1")
    frame = b"##%04d" % (int(frame[2:6]) + 6) + frame[6:]
    (await bridges.connect(api)).send(frame)
    assert (await listed(api, "/rejects", 1))[0]["reason"] == "bad-length"
    assert b"CN=9014" in await (await bridges.connect(api)).ask(frame)


async def test_a_listener_may_name_its_station(bridges):
    named = {"unknown_stations": "refuse"}
    listeners = named | {"station": "hut"}, named | {"protocol": "szy206", "station": TERMINAL}
    api = await bridges.start(*listeners, gateway={"command_timeout": 0.05, "command_retries": 0})
    frame = hj212(f"QN={stamp(1)}000;ST=27;CN=2011;PW=123456;MN=;Flag=5;CP=&&DataTime={stamp(1)};a34004-Rtd=4&&")
    assert b"CN=9014" in await (await bridges.connect(api, 0)).ask(frame)
    assert (await listed(api, "/stations/hut/records", 1))[0]["warnings"] == ["no-mn"]
    [decoded] = (await api.json("POST", "/decode", params={"station": "hut"}, content=frame))["items"]
    assert decoded["records"][0]["station"] == "hut"

    terminal = await bridges.connect(api, 1)
    assert (await terminal.ask(level_report("0000000001", 5)))[4:9].hex() == "0000000001"
    assert (await listed(api, f"/stations/{TERMINAL}/records", 1))[0]["station"] == TERMINAL
    await api.json("POST", f"/stations/{TERMINAL}/commands", 202, json={"command": "get_time", "wait": 0})
    assert (await terminal.read())[4:9].hex() == "0000000001"


@pytest.mark.parametrize(
    ("protocol", "station", "frame"), [("hj212", "A", upload("A", 1)), ("szy206", TERMINAL, level_report(TERMINAL, 1))]
)
async def test_dtu_packets_are_counted_apart_from_rejects(bridges, monkeypatch, protocol, station, frame):
    monkeypatch.setattr(dtu_packets, "SAVE_EVERY", 0.02)
    api = await bridges.start({"protocol": protocol})
    line = await bridges.connect(api)
    for before in (b"860000000000001", b"www.usr.cn", b"GET / HTTP/1.1\r\n\r\n"):
        await line.ask(before, frame)
    await listed(api, "/dtu-packets", 2)
    await line.ask(b"www.usr.cn", frame)

    async def counted():
        items = await listed(api, "/dtu-packets", 2, limit=1)
        return {(each["station"], each["kind"], each["count"]) for each in items} == {
            (None, "registration", 1),
            (station, "heartbeat", 2),
        }

    await until(counted)
    assert len(await listed(api, "/dtu-packets", 1, station=station)) == 1
    assert [each["reason"] for each in await listed(api, "/rejects", 1)] == ["junk"]
    metrics = (await api.http.get(f"{api.root}/metrics")).text
    assert f'envbridge_dtu_packets_total{{kind="heartbeat",protocol="{protocol}"}}' in metrics
