"""The limits that the docs state for the API, each at its value and just past it."""

import asyncio
import json
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest

from envbridge.api import inputs, reporting, server
from envbridge.api.routes import backfill, commands
from tests.api.support import HOUR, bridge, frame
from tests.support.basics import NOON, record, until

RECORD = {"kind": "hour", "time": "2026-03-01T08:00:00", "values": {"w01018": {"Avg": 1}}}
GET_TIME = {"command": "get_time", "wait": 0}
HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"


async def connect(api):
    return await asyncio.open_connection("127.0.0.1", dict(api.context.listening)["http"].port)


@pytest.mark.parametrize(
    ("path", "document", "most", "status"),
    [
        ("/stations/A/commands", GET_TIME, 256 * 2**10, 202),
        ("/stations/A/records", RECORD, 4 * 2**20, 201),
        ("/stations", [{"id": "C"}], 32 * 2**20, 200),
    ],
)
async def test_bodies(api, path, document, most, status):
    body = json.dumps(document).encode().ljust(most)

    async def chunks():
        yield body
        yield b" "

    await api.json("POST", path, status, content=body)
    for content in (body + b" ", chunks()):
        assert "at most" in await api.refusal("POST", path, 413, content=content)


async def test_counts_in_a_body(api):
    records = [RECORD | {"time": (NOON - timedelta(hours=n)).isoformat()} for n in range(5001)]
    assert len((await api.json("POST", "/stations/A/records", 201, json=records[1:]))["items"]) == 5000
    assert "5000" in await api.refusal("POST", "/stations/A/records", 422, json=records)
    assert len((await api.get("/stations/A/records", limit=1000))["items"]) == 1000
    assert "limit" in await api.refusal("GET", "/stations/A/records?limit=1001", 422)
    one = frame("ST=32;CN=2011;PW=1;MN=A;CP=&&DataTime=20260301120000;011-Rtd=1&&")
    assert len((await api.json("POST", "/decode", content=one * 1000))["items"]) == 1000
    assert "1000" in await api.refusal("POST", "/decode", 413, content=one * 1001)


async def test_commands(api):
    path, month = "/stations/A/commands", 30 * 86400
    await api.json("POST", path, 202, json=GET_TIME | {"expires_in": month})
    assert "expires_in" in await api.refusal("POST", path, 422, json=GET_TIME | {"expires_in": month + 1})
    await api.json("POST", path, 202, json=GET_TIME | {"expires_at": "2026-03-31T12:00:00"})
    assert "expires_at" in await api.refusal("POST", path, 422, json=GET_TIME | {"expires_at": "2026-03-31T12:00:01"})
    for _ in range(97):
        await api.json("POST", path, 202, json=GET_TIME)
    await api.store(*(record(kind="hour", time=NOON - n * HOUR) for n in (6, 4, 2)))
    await api.refusal("POST", "/stations/A/backfill", 429)  # two gaps, of which neither is then queued
    await api.json("POST", path, 202, json=GET_TIME)
    assert "100" in await api.refusal("POST", path, 429, json=GET_TIME)


async def test_days_of_a_report(api):
    await api.get("/reports/delivery", **{"from": "2025-11-30", "to": "2026-03-01"})
    assert "from" in await api.refusal("GET", "/reports/delivery?from=2025-11-29&to=2026-03-01", 422)


async def test_the_wait_and_the_key_of_a_command(api):
    path, late = "/stations/A/commands", GET_TIME | {"expires_at": "2026-03-01T11:00:00"}
    assert (await api.json("POST", path, json=late | {"wait": 300}))["status"] == "expired"
    assert "wait" in await api.refusal("POST", path, 422, json=late | {"wait": 300.1})
    await api.json("POST", path, 202, json=GET_TIME, headers={"Idempotency-Key": "k" * 200})
    refusal = await api.refusal("POST", path, 422, json=GET_TIME, headers={"Idempotency-Key": "k" * 201})
    assert "Idempotency-Key" in refusal


async def test_commands_searched_for_a_page(api, monkeypatch):
    monkeypatch.setattr(commands, "MAX_SEARCHED", 2)
    for pages in (1, 1, 2):
        await api.json("POST", "/stations/A/commands", 202, json=GET_TIME)
        assert await api.pages("/commands", status="failed") == [[]] * pages


@pytest.mark.parametrize(
    ("setting", "edge", "beyond"),
    [
        ("name", "北" * 200, "北" * 201),
        ("realtime_interval", 1, 0),
        ("realtime_interval", 86400, 86401),
        ("minute_interval", 60, 61),
        ("hour_interval", 24, 25),
    ],
    ids=lambda value: str(value)[:17],
)
async def test_settings(api, setting, edge, beyond):
    await api.json("PUT", "/stations/A", json={setting: edge})
    assert setting in await api.refusal("PUT", "/stations/A", 422, json={setting: beyond})


async def test_ids_and_the_number_of_stations(api, monkeypatch):
    monkeypatch.setattr("envbridge.api.station_edits.MAX_STATIONS", 4)
    await api.json("PUT", f"/stations/{'x' * 64}", 201)
    assert "id" in await api.refusal("PUT", f"/stations/{'x' * 65}", 422)
    await api.json("POST", "/stations", json=[{"id": "A"}, {"id": "C"}])
    assert "at most 4" in await api.refusal("POST", "/stations", 422, json=[{"id": "D"}])
    assert "at most 4" in await api.refusal("PUT", "/stations/D", 422)
    await api.json("PUT", "/stations/A", json={"name": "a change needs no room"})


async def test_gaps_in_a_row_and_requests_in_a_fetch(api):
    await api.json("PUT", "/stations/A", json={"minute_interval": 1})
    times = [NOON - timedelta(minutes=300 - 2 * n) for n in range(101)]
    await api.store(*(record(kind="minute", time=time) for time in times))
    [row] = (await api.get("/reports/delivery", station="A"))["items"]
    assert (len(row["gaps"]), row["gap_count"]) == (100, 101)
    asked = [{"kind": "minute", "to": times[gaps].isoformat()} for gaps in (50, 51)]
    assert "50 requests" in await api.refusal("POST", "/stations/A/backfill", 422, json=asked[1])
    assert len((await api.json("POST", "/stations/A/backfill", 202, json=asked[0]))["items"]) == 50


async def test_days_and_slots_in_a_fetch(api, monkeypatch):
    def back(days, seconds=0):
        return {"from": (NOON - timedelta(days, seconds)).isoformat()}

    path = "/stations/A/backfill"
    await api.json("POST", path, 202, json=back(92))
    assert "92 days" in await api.refusal("POST", path, 422, json=back(92, 1))
    monkeypatch.setattr(backfill, "MAX_SLOTS", 24)
    await api.store(record(kind="hour", time=NOON - 48 * HOUR))
    await api.json("POST", path, 202, json=back(1))
    assert "more than 24" in await api.refusal("POST", path, 422, json=back(1, 3600))


async def test_rows_in_a_report(api, monkeypatch):
    await api.store(*(record(station, kind="hour", time=NOON - HOUR) for station in "AB"))
    for most, pages in ((2, 1), (1, 2)):
        monkeypatch.setattr(reporting, "MAX_ROWS", most)
        assert len(await api.pages("/reports/delivery")) == pages
    await api.get("/reports/delivery", limit=1000)
    assert "limit" in await api.refusal("GET", "/reports/delivery?limit=1001", 422)


async def test_live_streams(api):
    assert "seconds" in await api.refusal("GET", "/stations/A/frames?seconds=3601", 422)
    async with AsyncExitStack() as streams:
        for _ in range(50):
            stream = await streams.enter_async_context(api.http.stream("GET", "/stations/A/frames?seconds=3600"))
            assert stream.status_code == 200
        await api.refusal("GET", "/stations/A/frames", 429)

    async def room():
        return (await api.http.get("/stations/A/frames?seconds=0.01")).status_code == 200

    await until(room)


async def test_connections(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 3)
    async with bridge(tmp_path) as api, AsyncExitStack() as stack:
        for status in (b"200", b"200", b"200", b"503"):
            reader, writer = await connect(api)
            stack.callback(writer.close)
            writer.write(HEALTH)
            assert (await reader.readline()).split()[1] == status


@pytest.mark.parametrize("sent", [b"", HEALTH[:20], HEALTH + HEALTH[:20]])
async def test_a_connection_that_sends_no_request_is_closed(tmp_path, monkeypatch, sent):
    monkeypatch.setattr(server, "IDLE", 0.3)
    async with bridge(tmp_path) as api:
        reader, writer = await connect(api)
        writer.write(sent)
        assert (await asyncio.wait_for(reader.read(), 30)).count(b"200 OK") == sent.count(HEALTH)
        writer.close()


async def test_a_long_answer_is_not_idleness(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "IDLE", 0.5)
    async with bridge(tmp_path, stations=[{"id": "A"}]) as api:
        await api.json("POST", "/stations/A/commands", 202, json=GET_TIME | {"wait": 0.8})


async def test_a_body_that_stalls(api, monkeypatch):
    monkeypatch.setattr(inputs, "UPLOAD_SECONDS", 0.05)
    reader, writer = await connect(api)
    writer.write(b"POST /api/v1/decode HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n#")
    assert b" 408 " in await reader.readline()
    writer.close()


async def test_stations_that_posted_records_make(tmp_path):
    async with bridge(tmp_path, gateway={"max_stations": 2}, stations=[{"id": "A"}]) as api:
        await api.refusal("POST", "/stations/W/records", 422, json={})
        for station in "AXYXA":
            await api.json("POST", f"/stations/{station}/records", 201, json=RECORD)
        assert "gateway.max_stations" in await api.refusal("POST", "/stations/Z/records", 422, json=RECORD)
        await api.refusal("GET", "/stations/Z/records", 404)
        await api.json("PUT", "/stations/Z", 201)
        await api.json("POST", "/stations/Z/records", 201, json=RECORD)
