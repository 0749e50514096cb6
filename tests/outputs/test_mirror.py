"""A gateway and a mirror in one process, between stations and a stand-in for the old platform."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from envbridge import forwarder, gateway
from envbridge.app.context import open_context
from envbridge.commands.service import Request
from envbridge.config import ConfigError
from envbridge.forwarder.outputs import check_outputs
from envbridge.forwarder.outputs.mirror import sender
from envbridge.net.backoff import Backoff
from envbridge.store import StoreError
from envproto.hj212 import WIRE
from envproto.station import Peer, Settings
from tests.support.basics import Clock, configure, record, until
from tests.support.platform import OldPlatform, acknowledgement
from tests.support.stations import Line, fields, hj212, level_report, stamp, szy206, upload

TERMINAL = "3201010701"
REGISTRATION = b"REG:860123456789012"
GET_TIME = hj212("QN=20260301120000999;ST=32;CN=1011;PW=123456;MN=A;Flag=5;CP=&&&&")


def heartbeat(number):
    return upload("A", number, cn="9015", data="")


def unasking(number):
    """An upload that asks for no acknowledgement."""
    return upload("A", number, extra="Flag=4")


class Rig:
    def __init__(self, directory, old):
        self.directory, self.old, self.clock = directory, old, Clock()
        self._stack = AsyncExitStack()

    async def start(self, registered=(), **mirror):
        await self.stop()
        config = configure(
            self.directory,
            listeners=[{"protocol": name, "bind": "127.0.0.1:0"} for name in ("hj212", "szy206")],
            outputs=[{"name": "old", "url": self.old.url} | mirror],
            gateway={"command_timeout": 0.5, "command_retries": 10},
            stations=list(registered),
        )
        self.context = await self._stack.enter_async_context(open_context(config, self.clock))
        self.store = self.context.store
        for service in (forwarder, gateway):
            await self._stack.enter_async_context(service.running(self.context))

    async def stop(self):
        await self._stack.aclose()

    async def connect(self, protocol="hj212"):
        line = await Line.open(dict(self.context.listening)[protocol].port)
        self._stack.callback(line.close)
        return line

    async def status(self, holds):
        async def current():
            status = await self.store.destinations.status(await self.store.destinations.get("old"))
            return holds(status) and status

        return await until(current, 10)

    async def drained(self):
        return await self.status(lambda status: status.backlog == 0)


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "RETRY", Backoff(0.05, 0.05))
    async with OldPlatform() as old:
        rig = Rig(tmp_path, old)
        yield rig
        await rig.stop()


async def test_each_station_has_a_connection_with_exactly_its_bytes(rig, caplog):
    caplog.set_level("DEBUG")
    await rig.start()
    parts = [upload("A", 2, data=f"DataTime={stamp(2)};w0100{n}-Rtd=2", extra=f"Flag=7;PNUM=2;PNO={n}") for n in (1, 2)]
    frames = [upload("A", 1, pw="s3cret"), upload("A", 1, pw="s3cret"), *parts, heartbeat(3), upload("A", 4)]
    line, terminal = await rig.connect(), await rig.connect("szy206")
    line.send(REGISTRATION)
    for frame in frames:
        await line.ask(frame)
    await line.ask(upload("B", 1))  # the same connection carries a second station
    reports = [szy206(f"B0 {TERMINAL} 02 F0"), level_report(TERMINAL, 1), level_report(TERMINAL, 2)]
    for frame in reports:
        await terminal.ask(frame)
    status = await rig.drained()
    wanted = [REGISTRATION + b"".join(frames), REGISTRATION + upload("B", 1), b"".join(reports)]
    assert sorted(rig.old.streams) == sorted(wanted)
    assert status.counts == {}
    # The old platform's acknowledgements went nowhere: the next thing that the station reads is ours.
    assert fields(await line.ask(upload("A", 5)))["QN"] == f"{stamp(5)}000"
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in bytes(each.body) for each in await rig.store.backend.read({0: 0}, 100))


async def test_an_encrypted_frame_stays_encrypted(rig):
    key = "0123456789abcdef"
    await rig.start(registered=[{"id": "A", "sm4_key": key}])
    terminal = WIRE.terminal(Peer(Settings(id="A", password="123456", sm4_key=key)))
    frame = terminal.report(record(value=17.25), rig.clock.now).frames[0].data
    assert b"w01018" not in frame
    await (await rig.connect()).ask(frame)
    await rig.drained()
    assert rig.old.streams == [frame]
    [stored] = await rig.store.backend.read({0: 0}, 10)
    assert json.loads(bytes(stored.body))["values"]["w01018"]["Rtd"] == 17.25


async def test_data_waits_through_an_outage_and_a_restart_and_heartbeats_do_not(rig):
    rig.old.stop()
    await rig.start()
    line, sign_on = await rig.connect(), upload("A", 0, cn="9021", data="")
    line.send(REGISTRATION)
    for frame in (sign_on, upload("A", 1), heartbeat(2), upload("A", 3)):
        await line.ask(frame)
        rig.clock.now -= 3600  # Order does not depend on the clock.
    status = await rig.status(lambda status: status.backlog == 2 and status.error and not status.connected)
    assert status.error == f"1 of 1 stations fail; A: cannot connect to 127.0.0.1:{rig.old.port}: connection refused"
    await rig.start()
    await rig.old.start()
    await rig.drained()
    assert rig.old.streams == [REGISTRATION + sign_on + upload("A", 1) + upload("A", 3)]
    await until(lambda: not rig.old.writers)  # The station is offline, so it is at the old platform too.


async def test_a_station_is_not_acknowledged_until_its_frame_is_queued(rig):
    await rig.start()
    queues, line = rig.store.destinations.mirrored, await rig.connect()
    add = queues.add

    async def refuse(_):
        raise StoreError("the disk is full")

    await line.ask(upload("A", 1))
    for frame in (upload("A", 2), upload("A", 3, extra="Flag=7;PNUM=2;PNO=1")):
        queues.add = refuse
        reply = asyncio.create_task(line.ask(frame))
        await until(lambda: rig.store.problem)
        await asyncio.wait([reply], timeout=0.1)
        assert not reply.done()
        queues.add = add
        await reply
        await until(lambda frame=frame: frame in rig.old.frames)


@pytest.mark.parametrize("frame", [upload("A", 1), unasking(1)], ids=["asks", "does-not-ask"])
async def test_a_frame_in_flight_at_a_cut_is_sent_again(rig, frame):
    await rig.start(timeout=2)
    rig.old.silent = True
    (await rig.connect()).send(frame)
    await until(lambda: rig.old.frames)
    rig.old.cut()
    rig.old.silent = False
    await rig.drained()
    assert rig.old.streams == [frame, frame]


async def test_a_platform_that_never_acknowledges_is_named_with_the_remedy(rig):
    rig.old.silent = True
    await rig.start(timeout=0.3)
    await (await rig.connect()).ask(upload("A", 1))
    status = await rig.status(lambda status: status.error)
    assert status.backlog == 1 and "set acknowledges = false" in status.error
    await rig.start(timeout=0.3, acknowledges=False)
    await rig.drained()


async def test_a_frame_that_it_ignores_is_counted_and_holds_up_nothing(rig):
    rig.old.silent = True
    await rig.start(timeout=2)
    line = await rig.connect()
    for frame in (upload("A", 1), heartbeat(2), upload("A", 3)):
        await line.ask(frame)
    await until(lambda: len(rig.old.frames) == 2)
    rig.old.writers[0].write(acknowledgement(heartbeat(2)))  # which says nothing of data
    await until(lambda: len(rig.old.frames) == 3)
    assert await rig.store.destinations.mirrored.count("old") == 3
    rig.old.writers[0].write(acknowledgement(upload("A", 3)))
    await rig.status(lambda status: (status.backlog, status.counts) == (0, {"unacknowledged": 1}))


async def test_a_refused_station_holds_up_no_other(rig):
    rig.old.refused = {b"MN=A;"}
    await rig.start()
    line, many = await rig.connect(), [upload("B", number) for number in range(sender.WINDOW + 20)]
    line.send(upload("A", 1), *many)
    status = await rig.status(lambda status: rig.old.frames == many and status.backlog == 1 and status.error)
    await rig.status(lambda status: status.connected and "1 of 2 stations fail; A: " in status.error)
    assert status.oldest == rig.clock.now * 1000
    rig.old.refused = set()
    await rig.drained()
    assert rig.old.frames == [*many, upload("A", 1)]


async def test_max_backlog_gives_up_the_oldest_and_counts_them(rig):
    rig.old.stop()
    await rig.start(max_backlog=2)
    (await rig.connect()).send(*(upload("A", number) for number in range(5)))
    await rig.status(lambda status: (status.backlog, status.counts) == (2, {"dropped": 3}))
    await rig.old.start()
    await rig.drained()
    assert rig.old.frames[-2:] == [upload("A", 3), upload("A", 4)]


async def test_only_selected_stations_and_valid_frames_are_mirrored(rig):
    await rig.start(registered=[{"id": "A", "password": "123456", "tags": ["east"]}], stations=["tag:east"])
    line = await rig.connect()
    await line.ask(upload("B", 1))
    await line.ask(upload("A", 1, pw="wrong"), upload("A", 2)[:-6] + b"0000\r\n", upload("A", 3))
    await rig.drained()
    assert rig.old.streams == [upload("A", 3)]


async def test_a_replay_sends_the_frames_again(rig):
    await rig.start()
    line = await rig.connect()
    parts = [upload("A", 2, data=f"DataTime={stamp(2)};w0100{n}-Rtd=2", extra=f"Flag=7;PNUM=2;PNO={n}") for n in (1, 2)]
    for frame in (frames := [upload("A", 1), *parts]):
        await line.ask(frame)
    await rig.store.destinations.replay("old", await rig.store.backend.read({0: 0}, 10))
    await until(lambda: len(rig.old.frames) == 6)
    assert rig.old.frames == frames * 2


async def test_requests_are_dropped_by_default(rig):
    await rig.start()
    line = await rig.connect()
    await line.ask(upload("A", 1))
    await rig.drained()
    rig.old.writers[0].write(GET_TIME)
    await rig.status(lambda status: status.counts == {"requests_dropped": 1})
    assert fields(await line.ask(upload("A", 2)))["CN"] == "9014"


async def test_its_requests_and_ours_take_turns_and_each_side_gets_its_answers(rig):
    await rig.start(commands=True)
    line = await rig.connect()
    await line.ask(upload("A", 1))
    await rig.drained()

    async def ours():
        return await rig.context.commands.submit("A", Request(command="start_realtime"), "test", admin=True)

    command, request = await ours(), await line.request()
    line.answer(request, "9011", "QnRtn=1")
    rig.old.writers[0].write(GET_TIME)
    await rig.status(lambda status: status.counts == {"requests": 1})
    assert fields(await line.ask(upload("A", 2)))["CN"] == "9014"  # and not its request
    line.answer(request, "9012", "ExeRtn=1")
    assert await line.read() == GET_TIME
    assert (await rig.context.commands.outcome(command, 30)).status == "succeeded"

    await ours()
    line.answer(fields(GET_TIME), "9011", "QnRtn=1")
    line.answer(fields(GET_TIME), "1011", f"SystemTime={stamp(0)}", st="32")
    line.answer(fields(GET_TIME), "9012", "ExeRtn=1")
    assert fields(await line.ask(upload("A", 3)))["CN"] == "9014"  # and not our second command
    await until(lambda: len(rig.old.frames) == 6)
    assert [fields(frame)["CN"] for frame in rig.old.frames] == ["2011", "2011", "9011", "1011", "9012", "2011"]
    assert {fields(frame)["QN"] for frame in rig.old.frames[2:5]} == {fields(GET_TIME)["QN"]}
    line.answer(request := await line.request(), "9011", "QnRtn=2")
    assert request["CN"] == "2011"


async def test_a_terminal_gets_its_requests_but_not_its_confirmations(rig):
    await rig.start(commands=True)
    terminal, get_clock = await rig.connect("szy206"), szy206(f"30 {TERMINAL} 51")
    await terminal.ask(level_report(TERMINAL, 1))
    await rig.drained()
    rig.old.writers[0].write(get_clock)
    assert await terminal.read() == get_clock
    terminal.send(answer := szy206(f"B0 {TERMINAL} 51 000012 01 E3 26"))
    await until(lambda: rig.old.frames[-1] == answer)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": "mirror://old.example.org"}, "mirror://HOST:PORT"),
        ({"url": "mirror://user:s3cret@old.example.org:9212"}, "mirror://HOST:PORT"),
        ({"url": "mirror://old.example.org:0"}, "mirror://HOST:PORT"),
        ({"kinds": ["hour"]}, "kinds"),
        ({"batch": 5}, "batch"),
        ({"password": "s3cret"}, "password"),
        ({"url": "sqlite:///a.db", "commands": True}, "only for a mirror"),
    ],
)
def test_a_wrong_entry_is_refused(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words) as caught:
        check_outputs(configure(tmp_path, outputs=[{"name": "old", "url": "mirror://127.0.0.1:1"} | keys]).outputs)
    assert "s3cret" not in str(caught.value)
