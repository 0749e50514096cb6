import asyncio
import base64
import hashlib
import random

import pytest

from envbridge.gateway import reassembly
from envbridge.store import StoreError
from tests.support.basics import until
from tests.support.stations import hj212, szy206, upload

CODES = {1: "w01001", 2: "w01018", 3: "w21003"}
QUICK = {"split_timeout": 0.2}


def part(index, hour=8, total=3, number=None):
    data = f"DataTime=20260301{hour:02}0000;{CODES[index]}-Avg={hour}.{index}"
    return upload("A", number or index, "2061", data=data, extra=f"Flag=7;PNUM={total};PNO={index}")


def file_parts(content, name="../../lidar.jpg", size=600):
    text = base64.b64encode(content).decode()
    pieces = [text[start : start + size] for start in range(0, len(text), size)]
    for index, piece in enumerate(pieces, 1):
        about = f"FileName={name},FileLen={len(text)}," if index == 1 else ""
        head = f"QN=2026030112000{index:04};ST=22;CN=IC29;MN=AIR;Flag=15;PNUM={len(pieces):04};PNO={index:04}"
        yield hj212(f"{head};CP=&&{about}FileContent={piece}&&")


async def content_of(rig, record):
    return b"".join([chunk async for chunk in rig.store.files.read(record["station"], record["id"])])


async def settled(rig):
    """Lets every unfinished message time out."""

    async def none_left():
        rig.clock.now += 1
        return not await rig.context.store.backend.scan("splits", "parts/", None, 1)

    await until(none_left)


@pytest.mark.parametrize("order", [(1, 2, 3), (3, 1, 2), (1, 1, 2, 1, 3), (1, 2, 3, 3), (1, 2, 3, 1, 2, 3)])
async def test_parts_become_one_record(rig, order):
    line = await (await rig.start(gateway=QUICK)).connect()
    for number, index in enumerate(order, 1):
        assert b"CN=9014" in await line.ask(part(index, number=number))
    await settled(rig)
    [record] = await rig.records()
    assert {code: reading["Avg"] for code, reading in record["values"].items()} == {
        "w01001": 8.1,
        "w01018": 8.2,
        "w21003": 8.3,
    }
    assert "partial" not in record


async def test_parts_keep_their_place_among_other_frames(rig):
    line = await (await rig.start()).connect()
    line.send(upload("A", 10), part(1), part(2), part(3), upload("A", 11))
    assert [(await line.request())["QN"][-5:-3] for _ in range(5)] == ["10", "01", "02", "03", "11"]
    assert [record["kind"] for record in await rig.records()] == ["realtime", "hour", "realtime"]


async def test_what_was_acknowledged_is_published_when_the_rest_never_comes(rig):
    line = await (await rig.start(gateway=QUICK)).connect()
    await line.ask(part(1))
    await line.ask(part(3))
    assert await rig.records() == []
    await rig.start(gateway=QUICK)
    await settled(rig)
    [record] = await rig.records()
    assert (list(record["values"]), record["partial"]) == (["w01001", "w21003"], True)


async def test_a_message_may_be_finished_after_a_restart(rig):
    await (await (await rig.start()).connect()).ask(part(1, total=2))
    await (await (await rig.start()).connect()).ask(part(2, total=2))
    [record] = await rig.records()
    assert (list(record["values"]), record.get("partial")) == (["w01001", "w01018"], None)


async def test_unfinished_messages_are_bounded_in_count(rig, monkeypatch):
    monkeypatch.setattr(reassembly, "MAX_OPEN", 3)
    line = await (await rig.start()).connect()
    for hour in range(1, 5):
        rig.clock.now += 1
        assert len(await rig.records()) == 0
        await line.ask(part(1, hour))
    [record] = await rig.records()
    assert (record["time"], record["partial"]) == ("2026-03-01T01:00:00+08:00", True)


async def test_a_message_is_bounded_in_bytes(rig, monkeypatch):
    monkeypatch.setattr(reassembly, "MAX_FILE", 1600)
    line = await (await rig.start()).connect()
    line.send(*file_parts(bytes(1300)))
    assert (await rig.rejects(1))[0].reason == "split-too-large"
    line.writer.write_eof()
    assert (await line.reader.read()).count(b"CN=IC04") == 2


async def test_a_file_is_stored_and_announced(rig, tmp_path):
    content = random.Random(1).randbytes(300_000)
    line = await (await rig.start()).connect()
    for frame in file_parts(content, size=8000):
        assert b"CN=IC04" in await line.ask(frame)
    [record] = await rig.records()
    assert record["kind"] == "file"
    assert record["file"] == {"size": 300_000, "sha256": hashlib.sha256(content).hexdigest(), "name": "../../lidar.jpg"}
    assert await content_of(rig, record) == content
    assert not list(tmp_path.parent.glob("**/lidar.jpg"))


@pytest.mark.parametrize(("gateway", "whole"), [({"file_timeout": 86400}, True), ({}, False)])
async def test_a_file_is_resumed_after_a_long_break_and_a_restart(rig, gateway, whole):
    content = random.Random(1).randbytes(1800)
    frames, line = list(file_parts(content)), await (await rig.start(gateway=gateway)).connect()
    for frame in frames[:2]:
        await line.ask(frame)
    for resent in (frames[1:], frames[-1:]):  # each time, the last acknowledgement was lost
        rig.clock.now += 6 * 3600
        await rig.start(gateway=gateway)
        reassembler = reassembly.Reassembler(rig.context)
        await reassembler.sweep()
        await reassembler.sweep()
        line = await rig.connect()
        for frame in resent:
            await line.ask(frame)
    rig.clock.now += 86401
    await settled(rig)
    found = [(await content_of(rig, each), each.get("partial")) for each in await rig.records()]
    assert found == [(content, None)] if whole else found[0] == (content[:900], True)


@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_step_of_the_clock_between_two_parts_does_not_cut_the_message(rig, step):
    line = await (await rig.start()).connect()
    await line.ask(part(1, total=2))
    rig.clock.now += step
    await reassembly.Reassembler(rig.context).sweep()
    await line.ask(part(2, total=2))
    assert [list(record["values"]) for record in await rig.records()] == [["w01001", "w01018"]]


async def test_a_late_resend_is_not_mixed_into_the_next_file(rig):
    first, second = b"a" * 900, b"b" * 900
    line = await (await rig.start()).connect()
    frames = list(file_parts(first))
    for frame in [*frames, frames[-1], *file_parts(second)]:
        await line.ask(frame)
    assert [await content_of(rig, record) for record in await rig.records()] == [first, second]


async def test_two_files_may_begin_alike(rig):
    first, second = b"a" * 900, b"a" * 450 + b"b" * 450
    line = await (await rig.start()).connect()
    for frame in [*file_parts(first), *file_parts(second)]:
        await line.ask(frame)
    assert [await content_of(rig, record) for record in await rig.records()] == [first, second]


async def test_an_szy206_image_is_stored_and_announced(rig):
    line = await (await rig.start()).connect("szy206")
    for left, piece in ((2, b"\xff\xd8\x68\x16"), (1, b"\x16\x68\xff\xd9")):
        frame = szy206(f"F0 {left:02X} 3201010700 61 0400 {piece.hex()}")
        await line.ask(b"\x68\x01" + frame[2:])  # an image's L counts kilobytes
    [record] = await rig.records()
    assert await content_of(rig, record) == b"\xff\xd8\x68\x16\x16\x68\xff\xd9"


async def test_a_last_part_that_comes_again_while_its_file_is_unpublished_joins_no_other(rig):
    first, second = b"a" * 900, b"b" * 900
    line = await (await rig.start()).connect()
    write = rig.store.files.write

    async def fails_once(*_):
        rig.store.files.write = write
        raise StoreError("disk full")

    rig.store.files.write = fails_once
    for frame in [*file_parts(first), *file_parts(second)]:
        await line.ask(frame)
    await rig.start(gateway=QUICK)
    await settled(rig)
    assert sorted([await content_of(rig, record) for record in await rig.records()]) == [first, second]


async def test_a_file_cannot_fill_a_small_store(rig):
    line = await (await rig.start(store={"max_size": "1MB"})).connect()
    line.send(*file_parts(bytes(100_000), size=9000))
    assert "125,000 bytes" in (await rig.rejects(1))[0].detail


def endless(station, message):
    """Three parts of 9 kB of a message of four, which do not compress."""
    for index in (1, 2, 3):
        text = random.Random(f"{station}{message}{index}").randbytes(4500).hex()
        data = f"DataTime=20260301{message:02}0000;w01018-Avg={index};Note{index}={text}"
        yield upload(station, 10 * message + index, "2061", data=data, extra=f"Flag=7;PNUM=4;PNO={index}")


async def test_splits_that_never_end_cost_other_stations_nothing(rig):
    await rig.start(store={"max_size": "2MB"})
    flooder, other = await rig.connect(), await rig.connect()
    await other.ask(upload("B", 1))
    await rig.store.destinations.skip("embedded", await rig.store.backend.heads())
    flooder.send(*(frame for message in range(24) for frame in endless("A", message)))
    assert "of one station may take 250,000 bytes" in (await rig.rejects(48))[0].detail  # all that 2 MB keeps
    for frame in endless("B", 0):
        await other.ask(frame)
    await rig.store.retention.check()
    assert (rig.store.problem, await rig.store.retention.evicted()) == (None, None)


async def test_all_stations_splits_together_have_a_budget_too(rig):
    line = await (await rig.start(store={"max_size": "2MB"})).connect()
    line.send(*(frame for station in range(12) for frame in endless(f"S{station}", 0)))
    assert "of all stations may take 500,000 bytes" in (await rig.rejects(1))[0].detail


async def test_parts_that_have_filled_the_store_are_still_published(rig):
    line = await (await rig.start()).connect()
    for message in range(24):
        for frame in endless("A", message):
            await line.ask(frame)
    await rig.start(store={"max_size": "1MB"}, gateway=QUICK)
    assert "the store is full" in await until(lambda: rig.store.problem)
    await settled(rig)
    assert [record["partial"] for record in await rig.records()] == [True] * 24
    await (await rig.connect()).ask(upload("B", 1))


async def test_a_message_that_cannot_be_joined_is_given_up_and_shown(rig, monkeypatch):
    line = await (await rig.start(gateway=QUICK)).connect()
    monkeypatch.setattr(type(reassembly.PROTOCOLS["hj212"]), "joiner", lambda *_: 1 / 0)
    await line.ask(part(1))
    await settled(rig)
    assert [(each.station, each.reason) for each in await rig.rejects(1)] == [("A", "split-given-up")]


async def test_a_message_whose_part_was_lost_is_published_as_partial(rig):
    line = await (await rig.start()).connect()
    await line.ask(part(1))
    await line.ask(part(2))
    [(first, _)] = await rig.store.backend.scan("splits", "parts/", None, 1)
    await rig.store.backend.change("splits", {first: None}, {})
    await line.ask(part(3))
    [record] = await rig.records()
    assert (list(record["values"]), record["partial"]) == (["w01018", "w21003"], True)


async def test_the_last_part_is_acknowledged_only_once_the_record_is_stored(rig):
    line = await (await rig.start()).connect()
    write = rig.store.backend.write

    async def fails_once(*_):
        rig.store.backend.write = write
        raise StoreError("away")

    rig.store.backend.write = fails_once
    for frame in (part(1), part(2), part(3), upload("A", 9)):
        await line.ask(frame)
    assert [record["kind"] for record in await rig.records()] == ["hour", "realtime"]


async def test_a_whole_message_found_at_the_start_is_stored_before_its_stations_next(rig, monkeypatch):
    """As in a backup that was made between the last part and the joining."""
    close = reassembly.Reassembler._close
    monkeypatch.setattr(reassembly.Reassembler, "_close", lambda *_: asyncio.sleep(0, []))
    line = await (await rig.start()).connect()
    for index in (1, 2, 3):
        await line.ask(part(index))

    async def close_slowly(self, message):
        await asyncio.sleep(0.2)
        return await close(self, message)

    monkeypatch.setattr(reassembly.Reassembler, "_close", close_slowly)
    await (await (await rig.start()).connect()).ask(upload("A", 9))
    assert [record["kind"] for record in await rig.records()] == ["hour", "realtime"]
