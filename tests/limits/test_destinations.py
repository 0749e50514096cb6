"""The destinations' limits, each at its stated value and one step beyond."""

import pytest

from envbridge.api.routes import destinations
from envbridge.commands.service import Request
from envbridge.forwarder.mqtt import embedded
from envbridge.forwarder.outputs.base import Rejected, Unavailable
from envbridge.forwarder.outputs.http.notices import notice
from envbridge.forwarder.outputs.mirror import connection
from tests.forwarder.support import numbered, opened
from tests.outputs.support import connected, stored
from tests.outputs.test_http import write
from tests.outputs.test_kafka import Cluster
from tests.outputs.test_mirror import unasking
from tests.outputs.test_notices import alarm
from tests.support.basics import record, until
from tests.support.stations import upload
from tests.support.webhook import Webhook


async def test_three_redirects():
    def count_down(post):
        left = int(post.target[1:])
        return (307, {"Location": f"/{left - 1}"}, "") if left else 204

    async with Webhook(count_down) as hook:
        await write(f"{hook.url}/3")
        with pytest.raises(Unavailable, match="more than 3 redirects"):
            await write(f"{hook.url}/4")
    assert len(hook.records()) == 1


@pytest.mark.integration
async def test_a_kafka_record_of_a_million_bytes():
    def of_size(size):
        [empty] = stored(record(fields={"Info": ""}))
        return stored(record(fields={"Info": "x" * (size - len(empty.body))}))

    cluster = Cluster()
    async with connected(None, f"kafka://{cluster.hosts}/data") as output:
        await output.write(of_size(1_000_000))
        with pytest.raises(Rejected, match="over 1,000,000 bytes"):
            await output.write(of_size(1_000_001))
    assert [len(message.value()) for message in cluster.messages(1)] == [1_000_000]


async def test_a_mirror_has_100_frames_of_a_station_on_their_way(mirror, monkeypatch):
    """None asks for an acknowledgement, so each waits for the connection to last, which here is for ever."""
    monkeypatch.setattr(connection, "HOLD", 3600)
    await mirror.start(timeout=3600)
    line = await mirror.connect()
    line.send(*map(unasking, range(101)))
    await mirror.status(lambda status: status.backlog == 101)
    await until(lambda: len(mirror.old.frames) >= 100)
    await (await mirror.connect()).ask(upload("B", 1))
    await until(lambda: upload("B", 1) in mirror.old.frames)
    assert mirror.old.frames == [*map(unasking, range(100)), upload("B", 1)]
    monkeypatch.setattr(connection, "HOLD", 0)
    await until(lambda: unasking(100) in mirror.old.frames)


@pytest.mark.parametrize(("length", "shown"), [(60, "北" * 60), (61, "北" * 59 + "…")])
async def test_a_name_of_60_characters_in_a_notice(tmp_path, length, shown):
    async with opened(tmp_path, stations=[{"id": "A", "name": "北" * length}]) as context:
        assert f" {shown} (A)" in notice(stored(alarm()), "zh", context)


async def test_the_embedded_broker_retains_50000_topics(caplog):
    broker = embedded._Broker()
    for number in range(50_001):
        await broker.retain_message(None, str(number), b"1")
    assert list(broker.retained_messages) == [str(number) for number in range(50_000)]
    assert caplog.text.count("a message is not retained") == 1


@pytest.mark.integration
async def test_a_replay_queues_100000_records_a_call(api, monkeypatch):
    monkeypatch.setattr(destinations, "STORE_TIMEOUT", 3600)  # a call also ends by the clock
    for start in range(0, 100_001, 10_000):
        await api.store(*numbered(range(start, min(start + 10_000, 100_001))))
    path, days = "/destinations/embedded/replay", {"from": "2026-03-01", "to": "2026-03-02"}
    first = await api.json("POST", path, 202, json=days, timeout=None)
    rest = await api.json("POST", path, 202, json=days | {"cursor": first["next"]})
    assert (first["queued"], rest["queued"], rest["next"]) == (100_000, 1, None)


async def test_32_requests_of_a_mirror_wait_for_a_station(mirror, caplog):
    await mirror.start(commands=True, timeout=3600)
    line = await mirror.connect()
    await line.ask(upload("A", 1))
    await mirror.drained()
    await mirror.context.commands.submit("A", Request(command="start_realtime"), "test", admin=True)
    ours = await line.request()
    line.answer(ours, "9011", "QnRtn=1")
    theirs = [upload("A", number, "1011", data="") for number in range(33)]
    mirror.old.writers[0].write(b"".join(theirs))
    await until(lambda: "32 already wait" in caplog.text)
    line.answer(ours, "9012", "ExeRtn=1")
    assert [await line.read() for _ in range(32)] == theirs[:32]
    assert caplog.text.count("dropped a request") == 1
