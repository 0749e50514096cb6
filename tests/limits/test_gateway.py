"""The gateway's limits, each at its stated value and one step beyond."""

import asyncio

import pytest

from envbridge.gateway.transports.kept import KeptMessage, KeptMessages
from envbridge.store import StoreError
from tests.support.basics import until
from tests.support.servers import Mosquitto
from tests.support.stations import stamp, upload
from tests.support.transports import Topics, Udp


def part(number, index, total, padding=0):
    data = f"DataTime={stamp(3600 * number)};x{index}-Avg=1;Note{index}={'x' * padding}"
    return upload("A", index, "2061", data=data, extra=f"Flag=7;PNUM={total};PNO={index}")


async def test_32_unfinished_messages(rig):
    line = await (await rig.start()).connect()
    for number in range(33):
        assert await rig.records() == []
        rig.clock.now += 1
        await line.ask(part(-number, 1, 2))
    [oldest] = await rig.records()
    assert (oldest["time"], oldest["partial"]) == ("2026-03-01T12:00:00+08:00", True)


@pytest.mark.integration
async def test_a_split_message_of_1_mib(rig):
    """A part is counted as it is stored, with some 70 bytes more than its padding. 128 of 8,192 bytes make 1 MiB."""
    line = await (await rig.start()).connect()
    for index in range(1, 129):
        await line.ask(part(-1, index, 128, 8110))
    for index in range(1, 128):
        await line.ask(part(-2, index, 128, 8130))
    line.send(part(-2, 128, 128, 8130))
    [reject] = await rig.rejects(1)
    assert (reject.reason, "1,048,576 bytes" in reject.detail) == ("split-too-large", True)
    assert [len(each["values"]) for each in await rig.records()] == [128]


@pytest.mark.parametrize(
    ("most", "make"),
    [
        (2**20, lambda prefix, n, frame: (f"{prefix}/A/up", frame.ljust(n, b"\n"))),
        (1024, lambda prefix, n, frame: (f"{prefix}/".ljust(n - 3, "A") + "/up", frame)),
    ],
    ids=["payload", "topic"],
)
async def test_a_message_through_a_broker(rig, tmp_path, most, make):
    with Mosquitto(tmp_path, "allow_anonymous true\nlog_type subscribe") as broker:
        async with Topics(broker.port) as way:
            await rig.start(listeners=[{"protocol": "hj212"} | way.keys], brokers=[{"name": "main", "url": broker.url}])
            await until(lambda: way.keys["topic"] in broker.log.read_text())
            for number, size in enumerate((most + 1, most)):
                way.dtu.publish(*make(way.prefix, size, upload("A", number)))
            assert [each["values"]["w01018"]["Rtd"] for each in await rig.records(1)] == [1]
            assert [each.reason for each in await rig.rejects(1)] == ["too-large"]
            await rig.stop()


@pytest.mark.parametrize("uploads", [48, 49])
async def test_50_frames_of_a_command(rig, uploads):
    """With its request and its result, 48 uploads make 50. The first frames are kept, and the last."""
    line = await (await rig.start()).connect()
    await line.ask(upload("A", 0))
    command = await rig.submit("A", "raw", code="3099")
    request = await line.request()
    for number in range(uploads):
        line.answer(request, "3099", f"N={number}", st="32")
    line.answer(request, "9012", "ExeRtn=1")
    frames = (await rig.outcome(command)).frames
    assert (len(frames), "N=47&&" in frames[-2].text, "ExeRtn=1" in frames[-1].text) == (50, True, True)


@pytest.mark.integration
async def test_1000_messages_are_kept_for_the_next_start(rig):
    await rig.start()
    kept = KeptMessages(rig.store, "listener")
    await asyncio.gather(*(kept.keep(KeptMessage("t", b"%d" % number)) for number in range(1000)))
    with pytest.raises(StoreError, match="1,000 such messages"):
        await kept.keep(KeptMessage("t", b"more"))
    assert [int(message.payload) for _, message in await kept.load()] == list(range(1000))


async def test_1_mib_of_a_udp_address_waits_for_the_store(rig, hold_commits):
    """Each datagram counts for 256 bytes more than it has, so 128 of 7,936 bytes make 1 MiB."""

    def datagram(number):
        return upload("A", number).ljust(7936, b"\n")

    async with Udp() as way:
        await rig.start(listeners=[{"protocol": "hj212"} | way.keys])
        line = await way.open("A")
        _, release = hold_commits(rig.store)
        for number in range(129):
            line.send(datagram(number))
            await asyncio.sleep(0)  # the system's buffer may hold only a few
        assert [(each.reason, each.detail[:16]) for each in await rig.rejects(1)] == [("unread", "there is no room")]
        release.set()
        assert [each["values"]["w01018"]["Rtd"] for each in await rig.records(128)] == list(range(128))
