"""An alarm sends its command once, wherever the bridge stops."""

import asyncio
import itertools
from contextlib import suppress

import httpx
import pytest

from envbridge.config.types import ConfigError
from envbridge.processors.alarms.processor import AlarmProcessor
from envbridge.store import StoreError
from tests.alarms.support import hour, rig
from tests.modbus.rig import device
from tests.modbus.sampler import KEEP, POINTS, Sampler
from tests.support.basics import NOON, configure, record, until
from tests.support.servers import Bridge

RULE = {"name": "high", "rule": "limit", "codes": ["cod"], "max": 50, "command": "keep_sample"}


def sampler_of(station):
    """No poller runs beside it, so its commands stay queued."""
    return device("modbus-tcp://127.0.0.1:502", station=station, points=POINTS, commands=[KEEP])


async def commands(bridge, station="A"):
    return [each async for each in bridge.context.store.commands.newest(station)]


async def test_a_crash_before_or_after_any_write(tmp_path, url, monkeypatch):
    async with rig(tmp_path, url, alarms=[RULE], devices=[sampler_of(str(n)) for n in range(20)]) as bridge:
        backend, test, left = bridge.context.store.backend, asyncio.current_task(), [-1]

        def tick():
            left[0] -= asyncio.current_task() is test
            if left[0] == 0 and asyncio.current_task() is test:
                raise StoreError("killed")

        def breaking(write):
            async def broken(*arguments, **options):
                tick()
                result = await write(*arguments, **options)
                tick()
                return result

            return broken

        monkeypatch.setattr(backend, "write", breaking(backend.write))
        monkeypatch.setattr(backend, "change", breaking(backend.change))
        for number in itertools.count(1):
            await bridge.api.store(hour(11, 60, station=str(number)))
            left[0] = number
            with suppress(StoreError):
                await AlarmProcessor(bridge.context).step()
            survived, left[0] = left[0] > 0, -1
            await AlarmProcessor(bridge.context).step()
            sent = [(each.command, each.sender, each.status) for each in await commands(bridge, str(number))]
            assert sent == [("keep_sample", "alarm high", "queued")]
            if survived:
                break
        assert number == 11  # the job's four writes, and the command


async def test_codes_that_exceed_together_share_a_command(tmp_path):
    rule = RULE | {"codes": ["w01018", "w21003"], "kind": "realtime"}
    async with rig(tmp_path, None, alarms=[rule], devices=[sampler_of("A")]) as bridge:
        await bridge.feed(record(values={"w01018": {"Rtd": 60}, "w21003": {"Rtd": 70}}))
        assert (len(await bridge.logged()), len(await commands(bridge))) == (2, 1)


async def test_an_old_reading_takes_no_sample(tmp_path):
    async with rig(tmp_path, None, alarms=[RULE], devices=[sampler_of("A")]) as bridge:
        await bridge.feed(hour(8, 60), hour(9, 40), hour(3, 70))  # the last is a late one
        [command] = await commands(bridge)
        assert command.expires == NOON.timestamp()
        assert (await bridge.context.commands.outcome(command, 30)).status == "expired"


async def test_a_refused_command_shows_on_the_alarm(tmp_path, caplog):
    async with rig(tmp_path, None, alarms=[RULE], devices=[device("modbus-tcp://127.0.0.1:502")]) as bridge:
        await bridge.feed(hour(11, 60))
        assert [each.warnings for each in await bridge.logged()] == [["command-refused"]]
        assert "alarm high could not send keep_sample to A" in caplog.text


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"command": "keep_smaple"}, "cannot send 'keep_smaple'"),
        ({"command": "set_password"}, "cannot send 'set_password'"),
        ({"command": "calibrate", "stations": ["A"]}, "station A: this station's instruments have no calibrate"),
        ({"params": {"bottle": 1}, "stations": ["A"]}, "station A: params: keep_sample is mapped only for"),
    ],
)
def test_a_command_that_cannot_be_sent_is_refused_at_the_start(tmp_path, keys, says):
    with pytest.raises(ConfigError, match=says):
        configure(tmp_path, alarms=[RULE | keys], devices=[sampler_of("A")])


@pytest.mark.integration
async def test_a_sampler_keeps_one_sample_for_each_exceedance_through_kill_9(tmp_path):
    async with Sampler(cod=60) as sampler:
        bridge = Bridge(tmp_path, alarms=[RULE | {"kind": "realtime"}], devices=[sampler.section(KEEP, interval=0.2)])

        async def listed(path):
            async with httpx.AsyncClient(trust_env=False, timeout=30) as client:
                return (await client.get(f"{bridge.url}/api/v1{path}")).json()["items"]

        async def succeeded(count):
            return [each["status"] for each in await listed("/commands")] == ["succeeded"] * count

        try:
            await asyncio.to_thread(bridge.start)
            await until(lambda: succeeded(1))
            bridge.kill()
            await asyncio.to_thread(bridge.start)
            polls = len(sampler.requests)
            await until(lambda: len(sampler.requests) > polls + 5)  # still above the limit
            await sampler.set(0, [20])
            await until(lambda: listed("/alarms?state=cleared"))
            assert [each for each in sampler.written if each[0] == 2] == [(2, 1), (2, 0)]
            await sampler.set(0, [80])
            await until(lambda: succeeded(2))
            async with httpx.AsyncClient(trust_env=False, timeout=30) as client:
                sent = await client.post(f"{bridge.url}/api/v1/stations/A/commands", json={"command": "keep_sample"})
            assert sent.json()["result"] == {"bottle": 12}
            assert [each for each in sampler.written if each[0] == 2] == [(2, 1), (2, 0)] * 3
        finally:
            bridge.kill()
