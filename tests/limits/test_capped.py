"""The largest inputs, at their stated value and one step beyond, in a bridge process whose memory is capped."""

import asyncio
import hashlib
import io
import json
import os
import random
import resource
import subprocess
import sys
import zipfile
from contextlib import AsyncExitStack
from functools import partial

import httpx
import pytest
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from envproto.hj212 import crc
from tests.api.support import Api
from tests.api.test_large_calls import SHEET, STYLES, padded
from tests.gateway import test_splits
from tests.support.basics import free_port
from tests.support.servers import Bridge
from tests.support.stations import Line, upload

pytestmark = [
    pytest.mark.integration,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux caps another process"),
]

MEMORY = 2**30


@pytest.fixture
def station_port():
    return free_port()


@pytest.fixture
async def capped(tmp_path, station_port):
    """Afterwards, the bridge must still store a frame, stop cleanly and have logged no error."""
    listeners = [{"protocol": "hj212", "bind": f"127.0.0.1:{station_port}"}]
    with Bridge(tmp_path, "gateway", "api", listeners=listeners) as bridge:
        resource.prlimit(bridge.process.pid, resource.RLIMIT_DATA, (MEMORY, MEMORY))
        async with httpx.AsyncClient(base_url=f"{bridge.url}/api/v1", trust_env=False, timeout=200) as http:
            yield Api(None, http, None, bridge.url)
        line = await Line.open(station_port)
        assert b"CN=9014" in await line.ask(upload("A", 1))
        line.close()
        assert bridge.stop() == 0
        assert "Traceback" not in bridge.log.read_text()


def with_values(count, documents):
    """Values are counted by commas and opening brackets. Commas in the last `name` make up the count."""
    text = json.dumps(documents, separators=(",", ":"))
    head, _, tail = text.rpartition('"name":"')
    return f'{head}"name":"{"," * (count - sum(map(text.count, ",[{")))}{tail}'.encode()


def values_in_records(count):
    record = {"kind": "log", "time": "2026-03-01T08:00:00", "values": {}, "items": [{}] * 1000}
    return with_values(count, [record | {"fields": {"name": str(number)}} for number in range(498)])


def values_in_stations(count):
    """Each station but the last counts as 200."""
    station = {"tags": [str(number) for number in range(50)], "name": "," * 146}
    fleet = [station | {"id": f"S{number}"} for number in range(11_999)]
    return with_values(count, [*fleet, {"id": "last", "name": ""}])


def unpacking_to(size):
    file = io.BytesIO(padded(SHEET, b"</sheetData>", b""))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/image1.bmp", bytes(size - sum(part.file_size for part in archive.infolist())))
    return file.getvalue()


def spanning(cells):
    """The header and the station are a cell each. An empty cell in column ALL, the 1,000th, spans 1,000."""
    rows, rest = divmod(cells - 2, 1000)
    wide = b"".join(b'<row><c r="ALL%d"/></row>' % number for number in range(3, rows + 3))
    return padded(SHEET, b"</sheetData>", wide + b"<row>%b</row>" % (b"<c/>" * rest))


def with_texts(count):
    """The header and the station are two rows."""
    listed = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/>'
    file = io.BytesIO(padded("[Content_Types].xml", b"</Types>", listed.encode()))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/strings.xml", f'<sst xmlns="{SHEET_MAIN_NS}">{"<si/>" * (count - 2)}</sst>')
    return file.getvalue()


def with_styles(thousands):
    """A plain workbook has some hundreds of elements, which count as a thousand here."""
    return padded(STYLES, b"</cellXfs>", b"<xf/>" * 1000 * (thousands - 1))


def with_a_row_of(chunks):
    """A row is measured 64 KiB at a time."""
    return padded(SHEET, b"</sheetData>", b"<row>".ljust(chunks * 2**16 - 6) + b"</row>")


# The stated limit, the route and what makes a body of that size, and words of the refusal of one more.
BODIES = {
    "values of records": (1_000_000, "/stations/A/records", values_in_records, "1,000,000 values"),
    "values of stations": (2_400_000, "/stations", values_in_stations, "2,400,000 values"),
    "unpacked workbook": (128 * 2**20, "/stations", unpacking_to, "128 MiB"),
    "cells of a workbook": (10_000_000, "/stations", spanning, "10,000,000 cells"),
    "rows and texts of a workbook": (2_500_000, "/stations", with_texts, "2,500,000 rows and different texts"),
    "styles of a workbook": (300, "/stations", with_styles, "too many styles"),
    "a row of a workbook": (32, "/stations", with_a_row_of, "more than 2 MiB"),
}


@pytest.mark.parametrize("limit", BODIES)
async def test_a_body(capped, limit):
    most, path, make, words = BODIES[limit]
    beyond = await capped.http.post(path, content=make(most + 1))
    assert beyond.status_code in (413, 422), beyond.text
    assert words in beyond.json()["detail"]
    assert (await capped.get("/stations"))["items"] == []
    within = await capped.http.post(path, content=make(most))
    assert within.is_success, within.text


async def test_200000_stations_and_20000_in_a_job(capped):
    def sheet(count):
        return b"id\n" + b"".join(b"S%06d\n" % number for number in range(count))

    def job(count):
        return {"stations": [f"S{number:06}" for number in range(count)], "command": "get_time", "rate": 0.01}

    assert "200,000 stations" in await capped.refusal("POST", "/stations", 422, content=sheet(200_001))
    assert (await capped.json("POST", "/stations", content=sheet(200_000)))["created"] == 200_000
    [rest, last] = (await capped.get("/audit", limit=2))["items"]
    assert (rest["after"], last["station"]) == ({"not_listed": 180_000}, "S019999")
    assert "200,000 stations" in await capped.refusal("POST", "/stations", 422, json=[{"id": "B"}])
    assert "200,000 stations" in await capped.refusal("PUT", "/stations/B", 422)
    await capped.json("PUT", "/stations/S000000", json={"name": "still changed"})

    assert (await capped.json("POST", "/jobs", 202, json=job(20_000)))["total"] == 20_000
    assert "20000" in await capped.refusal("POST", "/jobs", 422, json=job(20_001))
    assert "20,000" in await capped.refusal(
        "POST", "/jobs", 422, json=job(0) | {"stations": ["S00*", "S01*", "S020000"]}
    )


async def test_2000_http_connections(capped):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    async with AsyncExitStack() as stack:
        statuses = []
        for _ in range(2001):
            reader, writer = await asyncio.open_connection("127.0.0.1", httpx.URL(capped.root).port)
            stack.callback(writer.close)
            writer.write(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            statuses.append((await reader.readline()).split()[1])
    assert statuses == [b"200"] * 2000 + [b"503"]


def quick_frame(segment):
    """With the library's CRC. The tests' own goes bit by bit, and would take minutes."""
    return b"##%04d%b%04X\r\n" % (len(segment), segment.encode(), crc(segment.encode()))


async def test_a_file_of_80_mib_of_base64(capped, station_port, monkeypatch):
    monkeypatch.setattr(test_splits, "hj212", quick_frame)
    content, line = random.Random(1).randbytes(60 * 2**20), await Line.open(station_port)
    for frame in test_splits.file_parts(content, size=8400):
        line.send(frame)
        assert b"CN=IC04" in await line.read(300)
    line.close()
    [stored] = (await capped.get("/stations/AIR/records", kind="file"))["items"]
    download = await capped.http.get(f"/stations/AIR/records/{stored['id']}/file")
    assert hashlib.sha256(download.content).digest() == hashlib.sha256(content).digest()


def test_512_mib_to_decode(tmp_path):
    def decode():
        command = [sys.executable, "-m", "envbridge", "decode", "--json", log]
        cap = partial(resource.setrlimit, resource.RLIMIT_DATA, (MEMORY, MEMORY))
        return subprocess.run(command, capture_output=True, preexec_fn=cap, timeout=200, check=False)

    log = tmp_path / "log"
    log.write_bytes(upload("A", 1).ljust(512 * 2**20 - len(last := upload("A", 2)), b"\n") + last)
    within = decode()
    os.truncate(log, 512 * 2**20 + 1)
    beyond = decode()
    log.unlink()
    assert (within.returncode, len(within.stdout.splitlines())) == (0, 2)
    assert (beyond.returncode, b"larger than 512 MiB" in beyond.stderr) == (2, True)
