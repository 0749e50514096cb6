"""Overdue goes by a station's own interval, and never by our own downtime."""

import pytest

from envbridge.store.state import uptime
from envproto.alarms.overdue import Schedule
from tests.alarms.support import rig
from tests.api.support import LISTENER, MN
from tests.support.basics import NOON, until

OVERDUE = [{"name": "silent", "rule": "overdue"}]
DAY = 86400


@pytest.mark.parametrize(
    ("interval", "downtimes", "options", "at"),
    [
        (5, [], {}, 20),
        (60, [], {}, 90),
        (3600, [], {}, 5400),
        (DAY, [], {}, DAY + 3600),
        (3600, [], {"count": 3}, 12600),
        (60, [], {"duration": 600}, 600),
        (3600, [], {"duration": 600}, 5400),
        (60, [(10, 1000)], {}, 1350),  # the first report after 1000 + 300 is due at 1320
        (60, [(90, 1000)], {}, 90),  # it was overdue before
        (60, [(-500, -1)], {}, 90),  # it has reported since
        (DAY, [(100, 200)], {}, DAY + 3600),  # nothing was due then
        (DAY, [(DAY - 10, DAY + 10)], {}, 2 * DAY + 3600),
        (60, [(10, 1000), (1340, 2000)], {}, 2370),
    ],
)
def test_when_a_station_last_heard_at_0_is_overdue(interval, downtimes, options, at):
    assert Schedule(0, interval, 0, downtimes).overdue_at(**options) == at


class Timeline:
    """Seconds from noon."""

    def __init__(self, bridge):
        self.bridge, self.store, self.clock = bridge, bridge.context.store, bridge.api.clock

    async def at(self, second):
        self.clock.now = NOON.timestamp() + second
        await self.store.uptimes.beat(["gateway"])
        await self.bridge.processor.step()

    async def report(self, station, protocol):
        presence = self.store.presence.new(station, protocol)
        presence.first_seen = presence.last_seen = presence.last_record = self.clock.now
        await self.store.presence.save([presence])

    async def overdue(self):
        api = self.bridge.api
        shown = {each["id"] for each in (await api.get("/stations"))["items"] if each["overdue"]}
        assert shown == {each["id"] for each in (await api.get("/stations", overdue=True))["items"]}
        assert shown == {each["station"] for each in (await api.get("/alarms", state="raised"))["items"]}
        return shown


async def test_each_station_goes_by_its_own_interval(tmp_path, url, monkeypatch):
    monkeypatch.setattr(uptime, "MAX_GAP", 10 * DAY)  # the test's leaps are no downtime
    monkeypatch.setattr("envbridge.stations.index.REREAD", 0)
    stations = [
        {"id": "A", "realtime_interval": 60},
        {"id": "river", "hour_interval": 4},
        {"id": "never", "minute_interval": 10},
    ]
    async with rig(tmp_path, url, ("api", "gateway"), stations=stations, alarms=OVERDUE) as bridge:
        time = Timeline(bridge)
        await time.at(0)
        for station, protocol in {"A": "hj212", "hourly": "hj212", "river": "hj212", "meter": "szy206"}.items():
            await time.report(station, protocol)
        overdue = set()
        for station, last in {"A": 90, "never": 930, "hourly": 5400, "river": 18000, "meter": 90000}.items():
            await time.at(last)
            assert await time.overdue() == overdue
            await time.at(last + 2)
            overdue.add(station)
            assert await time.overdue() == overdue
        await time.report("A", "hj212")
        await time.at(90040)
        assert await time.overdue() == overdue - {"A"}
        raised, cleared = (each.alarm for each in await bridge.logged())
        assert (raised.value, raised.limit, cleared.value, cleared.id) == (92, 60, 90002, raised.id)
        metrics = (await bridge.api.http.get(f"{bridge.api.root}/metrics")).text
        assert "envbridge_alarms_open 4.0" in metrics
        assert "envbridge_stations_overdue 4.0" in metrics
        await bridge.api.http.delete("/stations/never")
        await time.at(90050)
        assert [each.warnings for each in await bridge.logged("never")] == [None, ["rule-removed"]]


async def test_our_own_downtime_raises_nothing_and_clears_nothing(tmp_path, url, monkeypatch):
    monkeypatch.setattr(uptime, "MAX_GAP", 400)
    table = {"stations": [{"id": each, "realtime_interval": 60} for each in ("A", "dead")], "alarms": OVERDUE}
    async with rig(tmp_path, url, ("api", "gateway"), **table) as bridge:
        time = Timeline(bridge)
        await time.report("dead", "hj212")
        await time.at(60)
        await time.report("A", "hj212")
        await time.at(120)
        assert await time.overdue() == {"dead"}
    time.clock.now += 7200
    async with rig(tmp_path, url, clock=time.clock, **table) as bridge:  # the gateway is still down
        await bridge.processor.step()
        assert await Timeline(bridge).overdue() == {"dead"}
    async with rig(tmp_path, url, ("api", "gateway"), clock=time.clock, **table) as bridge:
        time = Timeline(bridge)
        for second, overdue in ((7320, {"dead"}), (7650, {"dead"}), (7652, {"dead", "A"})):
            await time.at(second)
            assert await time.overdue() == overdue
        assert len(await bridge.logged("dead")) == 1


async def test_a_heartbeat_is_no_report(tmp_path, monkeypatch):
    monkeypatch.setattr(uptime, "MAX_GAP", DAY)
    monkeypatch.setattr("envbridge.gateway.stations.SAVE_EVERY", 0.05)
    table = {"stations": [{"id": MN, "realtime_interval": 60}], "listeners": [LISTENER], "alarms": OVERDUE}
    async with rig(tmp_path, None, ("api", "gateway"), **table) as bridge, bridge.api.connect() as station:

        async def saved(key, time):
            return (await bridge.api.get(f"/stations/{MN}"))[key] == f"2026-03-01T{time}+08:00"

        await station.upload_hour(NOON)
        await until(lambda: saved("last_record", "12:00:00"))
        await Timeline(bridge).at(80)
        station.send("8013", "HeartbeatTime=120")
        await until(lambda: saved("last_seen", "12:01:20"))
        await Timeline(bridge).at(91)
        assert await Timeline(bridge).overdue() == {MN}
        assert (await bridge.api.get(f"/stations/{MN}"))["online"]
