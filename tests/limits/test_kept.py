"""What is kept only up to a count: all of it at the stated value, and with one more, all but the oldest."""

import pytest

from envbridge.store.state.dtu_packets import DtuPackets, dtu_table
from envproto.alarms.rules import Rule
from envproto.alarms.tracks import Track, advance
from envproto.events import UNKNOWN_STATION
from tests.alarms.support import hour
from tests.alarms.support import rig as alarm_rig
from tests.support.basics import record


async def rejects(api, numbers):
    kept = api.context.store.rejects
    for number in numbers:
        api.clock.now += 0.01
        kept.note("hj212", str(number), None, "junk", "", str)
        if number % 1000 == 0:
            await kept.flush()
    await kept.flush()
    await kept.trim()
    return [each.peer async for _, each in kept.table.items()]


async def pending(api, numbers):
    kept = api.context.store.rejects
    for number in numbers:
        api.clock.now += 0.01
        kept.note("hj212", "peer", str(number), UNKNOWN_STATION, "", str)
    await kept.flush()
    await kept.trim()
    return [station async for station, _ in kept.pending.items()]


async def dtu_sources(api, numbers):
    packets = DtuPackets(api.context.store.backend, api.clock)
    for number in numbers:
        api.clock.now += 0.01
        packets.note("hj212", "peer:1", str(number), "heartbeat", 1, str)
    await packets.flush()
    return [each.station async for _, each in dtu_table(api.context.store.backend).items()]


async def connections(api, numbers):
    kept = api.context.store.presence.connections
    for number in numbers:
        api.clock.now += 1
        kept.began("A", "hj212", str(number))
    await kept.flush()
    return [each["peer"] for each in (await api.get("/stations/A/connections"))["items"]]


@pytest.mark.parametrize(("add", "most"), [(rejects, 5000), (pending, 20_000), (dtu_sources, 5000), (connections, 20)])
async def test_the_newest(api, add, most):
    assert sorted(map(int, await add(api, range(most)))) == list(range(most))
    assert sorted(map(int, await add(api, [most]))) == list(range(1, most + 1))


@pytest.mark.parametrize(("breaches", "listed_again"), [(750, False), (751, True)])
def test_750_breaches_are_remembered(breaches, listed_again):
    track, rule = Track(), Rule(rule="limit", codes=("cod",), max=50)
    for number in range(-breaches, 0):
        advance(track, rule, hour(number, 60), "011")
    assert bool(advance(track, rule, hour(-breaches, 60), "011")) == listed_again


async def test_a_rule_follows_1000_codes_at_a_station(tmp_path):
    async with alarm_rig(tmp_path, None, alarms=[{"name": "r", "rule": "zero", "kind": "realtime"}]) as bridge:
        await bridge.feed(record(values={f"x{n}": {"Rtd": 0} for n in range(1001)}))
        assert [each.alarm.code for each in await bridge.logged()] == [f"x{n}" for n in range(1000)]
