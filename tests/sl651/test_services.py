"""A terminal on a socket, and the services that follow from it."""

import socket
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest

from envbridge.config import ConfigError
from envbridge.config.stations import Station
from envbridge.config.stations_file import read_stations
from envbridge.processors.alarms.processor import AlarmProcessor
from envbridge.stations.protocols import allowed_protocols
from tests.api.support import bridge, with_gateway
from tests.sl651.making import ADDRESS, FROM, answer, figures, report
from tests.support.basics import NOON, configure, record, until
from tests.support.platform import OldPlatform
from tests.support.stations import Line, river_report, sl651
from tests.uplink.support import drained, put
from tests.uplink.test_bridges import arrived, bridges, command

pytestmark = pytest.mark.integration

LISTENER = {"protocol": "sl651", "bind": "127.0.0.1:0"}
EOT, ENQ, NAK, ETB, ESC = 0x04, 0x05, 0x15, 0x17, 0x1B
LEVEL = report("3923 00010490")


@asynccontextmanager
async def dialled(api):
    line = await Line.open(dict(api.context.listening)["sl651"].port)
    try:
        yield line
    finally:
        line.close()


def said(frame):
    return frame[10], frame[-3]


async def submit(api, name, **params):
    request = {"command": name, "params": params, "wait": 0}
    return (await api.json("POST", f"/stations/{ADDRESS}/commands", 202, json=request))["id"]


async def ended(api, command):
    return await api.context.commands.outcome(await api.context.store.commands.get(command), 30)


async def test_a_terminal_is_kept_awake_only_while_commands_wait(tmp_path):
    async with with_gateway(tmp_path, LISTENER) as api:
        async with dialled(api) as line:
            assert await line.ask(LEVEL) == sl651(0x32, "0034 260301120000", end=EOT, down=True)
        await api.online(ADDRESS, wanted=False)
        pumps, clock = await submit(api, "set_pumps", on=[1]), await submit(api, "get_time")
        async with dialled(api) as line:
            assert said(await line.ask(LEVEL)) == (0x32, ESC)
            assert said(await line.read()) == (0x4C, ENQ)
            assert said(await line.ask(answer(0x4C, "01 01"))) == (0x4C, ESC)
            assert said(await line.read()) == (0x51, ENQ)
            assert said(await line.ask(LEVEL)) == (0x32, ESC)  # a report that crosses the command
            assert said(await line.ask(answer(0x51))) == (0x51, EOT)
        assert [(await ended(api, each)).status for each in (pumps, clock)] == ["succeeded"] * 2


async def test_a_cancelled_or_expired_command_keeps_nobody_awake(tmp_path):
    async with with_gateway(tmp_path, LISTENER, stations=[{"id": ADDRESS, "protocol": "sl651"}]) as api:
        await submit(api, "get_time")
        api.clock.now += 301
        assert (await api.http.delete(f"/commands/{await submit(api, 'get_status')}")).is_success
        async with dialled(api) as line:
            assert said(await line.ask(LEVEL)) == (0x32, EOT)


async def test_a_terminal_whose_clock_is_off_stays_awake_to_have_it_set(tmp_path):
    async with with_gateway(tmp_path, LISTENER, gateway={"max_drift": 60}) as api, dialled(api) as line:
        assert said(await line.ask(LEVEL)) == (0x32, ESC)
        assert await line.read() == sl651(0x4A, "0000 260301120000", end=ENQ, down=True)


async def test_a_gate_that_does_not_answer_is_not_moved_twice(tmp_path):
    async with with_gateway(tmp_path, LISTENER, gateway={"command_timeout": 0.05}) as api, dialled(api) as line:
        await line.ask(LEVEL)
        gates = await submit(api, "set_gates", gates=[{"open": True, "opening": 50}])
        assert (await ended(api, gates)).status == "unknown"
        assert [said(await line.read()), said(await line.ask(LEVEL))] == [(0x4E, ENQ), (0x32, EOT)]


async def test_an_image_is_stored_once_its_missing_packet_has_come(tmp_path):
    picture = b"\xff\xd8\xff" + bytes(range(200))
    pieces = [f"0005 260301120000 {FROM} 48 F0F0 2603011200 F3F3", picture[:99].hex(), picture[99:].hex()]
    async with with_gateway(tmp_path, LISTENER) as api, dialled(api) as line:
        asked = await line.ask(sl651(0x36, pieces[0], packet=(1, 3), end=ETB), sl651(0x36, pieces[2], packet=(3, 3)))
        assert asked == sl651(0x36, "0005 260301120000", packet=(2, 3), end=NAK, down=True)
        assert said(await line.ask(sl651(0x36, pieces[1], packet=(2, 3)))) == (0x36, EOT)
        [stored] = (await api.get(f"/stations/{ADDRESS}/records"))["items"]
        assert (await api.http.get(f"/stations/{ADDRESS}/records/{stored['id']}/file")).content == picture


async def test_packets_that_were_given_up_are_asked_for_again(tmp_path):
    pieces = [f"0005 260301120000 {FROM} 48", "F0F0 2603011200 3923 00010490"]
    async with with_gateway(tmp_path, LISTENER, gateway={"split_timeout": 0.2}) as api, dialled(api) as line:

        async def stored():
            return (await api.get(f"/stations/{ADDRESS}/records"))["items"]

        async def given_up():
            api.clock.now += 1
            return await stored()

        await line.ask(sl651(0x32, pieces[0], packet=(1, 2), end=ETB), answer(0x51))
        await until(given_up)
        assert said(await line.ask(sl651(0x32, pieces[1], packet=(2, 2)))) == (0x32, NAK)
        assert said(await line.ask(sl651(0x32, pieces[0], packet=(1, 2)))) == (0x32, EOT)
        assert [each["values"]["Z"]["Rtd"] for each in await stored() if each["values"]] == [10.49]


async def test_a_limit_is_judged_on_reports_but_not_on_tests(tmp_path):
    stations = [{"id": ADDRESS, "limits": {"Z": {"max": 10, "kind": "realtime"}}}]
    async with with_gateway(tmp_path, LISTENER, stations=stations) as api, dialled(api) as line:
        job = AlarmProcessor(api.context)
        await job.step()
        await line.ask(report("3923 00099000", 0x30, "2603011155"))
        await line.ask(report("3923 00010490", 0x32, "2603011200"))
        await job.step()
        assert [(each["code"], each["value"]) for each in (await api.get("/alarms"))["items"]] == [("Z", 10.49)]


async def test_the_mirror_gets_every_frame_as_it_came(tmp_path):
    async with OldPlatform() as old:
        table = {"listeners": [LISTENER], "outputs": [{"name": "old", "url": old.url}]}
        async with bridge(tmp_path, ("api", "gateway", "forwarder"), **table) as api, dialled(api) as line:
            messages = [river_report(ADDRESS, number, is_split=number == 2) for number in (1, 2, 3)]
            for frames in messages:
                await line.ask(*frames)
            await until(lambda: len(old.frames) == 4)
            assert old.frames == [frame for frames in messages for frame in frames]


async def test_the_mirror_sends_all_packets_again_if_the_message_is_not_confirmed(tmp_path):
    async with OldPlatform() as old:
        old.silent = True
        table = {"listeners": [LISTENER], "outputs": [{"name": "old", "url": old.url, "timeout": 0.4}]}
        async with bridge(tmp_path, ("api", "gateway", "forwarder"), **table) as api, dialled(api) as line:
            await line.ask(*(packets := river_report(ADDRESS, 1, is_split=True)))
            await until(lambda: len(old.frames) >= 4)
            assert old.frames[:4] == packets * 2


@pytest.mark.parametrize("terms", [{"password": "A1B2"}, {"frame_encoding": "ascii", "centre_address": 7}])
async def test_the_uplink_reports_and_answers(tmp_path, terms):
    def level(minutes, value):
        values = {"level": {"Rtd": value, "unit": "m"}}
        return record(time=NOON - timedelta(minutes=minutes), values=values, protocol="modbus")

    async with bridges(tmp_path, "sl651", ADDRESS, terms) as (upper, lower):
        await put(lower, level(55, 3.25), level(0, -0.5))
        await drained(lower)
        assert [figures(each) for each in await arrived(upper)] == [{"Z": 3.25}, {"Z": -0.5}]
        assert (await command(upper, ADDRESS, "get_time")).result == {"time": NOON.isoformat()}
        await command(upper, ADDRESS, "get_history", **{"from": "2026-03-01T11:00", "to": "2026-03-01T12:00"})
        await command(upper, ADDRESS, "get_realtime")
        await command(upper, ADDRESS, "get_elements", elements=["Z"])
        assert [figures(each)["Z"] for each in (await arrived(upper))[2:]] == [3.25, *[None] * 10, -0.5, -0.5, -0.5]


async def test_an_optional_listener_whose_port_is_in_use_is_left_out_and_shown(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        listener = LISTENER | {"bind": f"127.0.0.1:{other.getsockname()[1]}", "optional": True}
        async with with_gateway(tmp_path, listener) as api:
            assert "sl651" not in dict(api.context.listening)
            assert any("address already in use" in str(each) for each in (await api.get("/overview"))["warnings"])


def test_a_password_must_have_the_protocol_s_form(tmp_path):
    with pytest.raises(ConfigError, match="password must be 4 hex digits"):
        configure(tmp_path, stations=[{"id": ADDRESS, "protocol": "sl651", "password": "123456"}])
    with pytest.raises(ConfigError, match="password must be 4 hex digits"):
        configure(tmp_path, centres=[{"name": "up", "url": "sl651://127.0.0.1:9651", "password": "123456"}])
    assert allowed_protocols(Station(id=ADDRESS, password="123456"), polled=False) == ("hj212",)
    assert allowed_protocols(Station(id=ADDRESS, password="1234"), polled=False) == ("hj212", "sl651")


def test_a_sheet_s_password_of_four_digits_is_whole_for_a_terminal():
    [row], warnings = read_stations("id,password,stay_online\n0011223344,1234,是\n".encode())
    assert (row.station.password, row.station.stay_online, warnings) == ("1234", True, [])
