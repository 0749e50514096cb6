"""The gateway's limits, each at its stated value and one step beyond."""

import pytest

from tests.support.basics import until
from tests.support.servers import Mosquitto
from tests.support.stations import stamp, upload
from tests.support.transports import Topics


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
