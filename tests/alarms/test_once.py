"""An alarm is raised once and cleared once, wherever the job stops and whoever goes on."""

import asyncio
import itertools
import json
from contextlib import suppress

import httpx
import pytest

from envbridge.processors.alarms.processor import AlarmProcessor
from envbridge.store import StoreError, entry
from envbridge.store.state.alarms import Superseded
from tests.alarms.support import HOUR, MIDNIGHT, hour, rig
from tests.api.support import Station
from tests.support.basics import free_port, until
from tests.support.servers import Bridge

STATIONS = [{"id": "A", "limits": {"w01018": {"max": 50}}}]
ONCE = [("raised", 0, 60), ("cleared", 2, 40)]


async def test_a_crash_before_or_after_any_write(tmp_path, url, monkeypatch):
    """Each round breaks the job at one more of its writes, and a new job takes over from the store alone."""
    stations = [STATIONS[0] | {"id": str(number)} for number in range(20)]
    async with rig(tmp_path, url, stations=stations) as bridge:
        backend, writes = bridge.context.store.backend, {"left": -1}

        def breaking(write):
            def tick():
                writes["left"] -= 1
                if writes["left"] == 0:
                    raise StoreError("killed")

            async def broken(*arguments, **options):
                if asyncio.current_task() is not test:
                    return await write(*arguments, **options)
                tick()
                result = await write(*arguments, **options)
                tick()
                return result

            return broken

        test = asyncio.current_task()
        monkeypatch.setattr(backend, "write", breaking(backend.write))
        monkeypatch.setattr(backend, "change", breaking(backend.change))
        for number in itertools.count(1):
            station = str(number)
            for hours in ([hour(0, 60, station=station), hour(1, 61, station=station)], [hour(2, 40, station=station)]):
                await bridge.api.store(*hours)
                writes["left"] = number
                with suppress(StoreError):
                    await AlarmProcessor(bridge.context).step()
                survived, writes["left"] = writes["left"] > 0, -1
                await AlarmProcessor(bridge.context).step()
            logged = await bridge.logged(station)
            assert [(r.alarm.state, r.period.start.hour, r.alarm.value) for r in logged] == ONCE
            [listed] = (await bridge.api.get("/alarms", station=station))["items"]
            assert {r.alarm.id for r in logged} == {listed["id"]}
            if survived:
                break
        assert number == 9  # four writes: taking over, the decision, the log, and noting that it is there


async def test_a_count_lasts_through_a_restart_and_a_resend_raises_nothing(tmp_path, url):
    alarms = [{"name": "a", "rule": "limit", "codes": ["011"], "max": 50, "count": 2}]
    async with rig(tmp_path, url, alarms=alarms) as bridge:
        await bridge.feed(hour(0, 60))
        await bridge.processor.leave()
    async with rig(tmp_path, url, alarms=alarms) as bridge:
        await bridge.feed(hour(1, 61), hour(2, 40))
        await bridge.context.store.writer.add([entry(hour(n, 60 + n), once=False) for n in (0, 1)])  # asked for
        await bridge.processor.step()
        assert await bridge.events() == [("raised", 1, 61), ("cleared", 2, 40)]


async def test_a_process_that_has_lost_the_job_cannot_write(tmp_path, url):
    async with rig(tmp_path, url, stations=STATIONS) as bridge:
        await bridge.processor.step()
        await bridge.api.store(hour(0, 60), hour(2, 40))
        await AlarmProcessor(bridge.context).step()
        with pytest.raises(Superseded):
            await bridge.processor.step()
        await bridge.processor.step()
        assert await bridge.events() == ONCE


async def test_retention_waits_for_the_job_only_while_there_are_rules(tmp_path):
    for stations, waited_for in ((STATIONS, ["alarms"]), ([], [])):
        async with rig(tmp_path, None, stations=stations) as bridge:
            assert [each.name for each in await bridge.context.store.retention.consumers()] == waited_for


@pytest.mark.integration
async def test_real_frames_through_kill_9(tmp_path, url):
    """On Redis the job moves to a second poller. On SQLite the one process is killed and started again."""
    port, ids = free_port(), [f"{number:024}" for number in range(20)]
    table = {
        "stations": [STATIONS[0] | {"id": each, "stamp": "end"} for each in ids],
        "listeners": [{"protocol": "hj212", "bind": f"127.0.0.1:{port}"}],
        "store": {"url": url} if url else {},
    }
    front = Bridge(tmp_path, *(("api", "gateway") if url else ()), **table)
    victim, heir = (Bridge(tmp_path, "poller", **table) for _ in "12") if url else (front, front)

    async def upload(hours):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for start, mn in itertools.product(hours, ids):
            station, stamp = Station(reader, writer, mn), MIDNIGHT + (start + 1) * HOUR
            station.send("2061", f"DataTime={stamp:%Y%m%d%H%M%S};w01018-Avg={40 if start % 2 else 60}", flag=5)
            assert (await station.receive())["CN"] == "9014"
        writer.close()

    def get(path):
        return json.loads(httpx.get(f"{front.url}/api/v1{path}", trust_env=False, timeout=30).content)["items"]

    try:
        for process in dict.fromkeys((front, victim)):
            process.start()
        await upload(range(5))
        await until(lambda: get("/alarms"))
        await upload(range(5, 7))
        victim.kill()
        heir.start()
        await upload(range(10))  # the first seven again
        await until(lambda: len(get("/alarms?state=cleared&limit=1000")) >= 5 * len(ids), 60)
        await until(lambda: sum(len(get(f"/stations/{mn}/records?kind=alarm")) for mn in ids) >= 10 * len(ids))
        assert len(get("/alarms?limit=1000")) == 5 * len(ids)
        for mn in ids:
            alarms = [each["alarm"] for each in get(f"/stations/{mn}/records?kind=alarm")]
            assert [each["state"] for each in alarms] == ["raised", "cleared"] * 5
            assert [each["id"] for each in alarms[::2]] == [each["id"] for each in alarms[1::2]]
    finally:
        for process in {front, victim, heir}:
            if process.process:
                process.kill()
