"""What people and their programs hand over: logs, records, sheets and settings."""

import asyncio
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

import msgspec

from envbridge.config import ConfigError, load
from envbridge.config.codes_file import read_codes
from envbridge.config.limits_cell import read_limits
from envbridge.config.points_file import read_points
from envbridge.config.selector import StationSelector
from envbridge.config.stations_file import read_stations
from envbridge.net import proxy
from envbridge.stations import ingest
from envbridge.stations.decoding import read_frames
from envproto import Peer, Settings
from envproto.codes.codebook import NO_CODES
from envproto.codes.labels import labels
from fuzz.stations import NOW, pass_on
from tests.support.stations import level_report, upload


def fuzz_people(data: bytes) -> None:
    """What people and programs hand over: a pasted log, a JSON record, a PROXY header."""
    for frame in read_frames(data, lambda station: Peer(Settings(id=station)), NOW):
        msgspec.json.encode(frame)
    with suppress(ingest.Invalid):
        pass_on(ingest._record(ingest.read_json(data, ingest.Incoming), Peer(Settings(id="A")), NOW))
    if data.startswith((b"PROXY", b"\r\n")):
        ours, theirs = socket.socketpair()
        with ours, theirs, suppress(ValueError, EOFError):
            theirs.sendall(data)
            theirs.close()
            ours.setblocking(False)
            asyncio.run(proxy.read_header(ours))


def fuzz_files(data: bytes) -> None:
    """Sheets of stations, points and codes, and the configuration."""
    for read in (read_stations, read_points):
        with suppress(ValueError):
            read(data)
    codebook = NO_CODES
    with suppress(ValueError):
        codebook = read_codes(data)
    for definition in codebook:
        labels(definition.code, definition.st or "22", "2017", {}, None, True, codebook)
    if b"_file" not in data and b"tls" not in data:  # those keys would have it open whatever path it invents
        with tempfile.NamedTemporaryFile() as file, suppress(ConfigError):
            file.write(data)
            file.flush()
            load(Path(file.name), {})


def fuzz_cells(data: bytes) -> None:
    """One text, as a station's limits and as a list of selectors."""
    text = data.decode(errors="replace")
    with suppress(ConfigError):
        assert all({"min", "max"} & limit.keys() for limit in read_limits(text).values())
    with suppress(ValueError):
        read_stations(b'id,limits,tags\nA,"%b","%b"\n' % (data.replace(b'"', b'""'), data[:9].hex().encode()))
    station, *entries = text.split(";")
    selector = StationSelector(entries)
    assert selector.matches(station) <= selector.may_match(station)
    assert all(map(selector.matches, entries))


_TOML = """timezone = "UTC"
[store]
max_size = "1GB"
[[listeners]]
protocol = "modbus"
bind = "127.0.0.1:1"
[[stations]]
id = "A"
statistics = { method = "water" }
[[brokers]]
name = "b"
url = "mqtt://u:p@127.0.0.1:1883"
[[centres]]
name = "c"
url = "hj212://127.0.0.1:9500"
[[devices]]
station = "A"
url = "rtu:///dev/null?baud=9600"
points = [{ code = "w01018", register = 40001, type = "float32" }]
"""

PEOPLE_SEEDS = [
    b"12:00 rx " + upload("A", 1) + level_report("3201010700", 1).hex(" ").encode(),
    b'{"kind":"hour","time":"2026-03-01T08:00:00+08:00","values":{"cod":{"Avg":1.5,"unit":"mg/L"}}}',
    b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 9212\r\n",
    b"\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c" + bytes(12),
]
FILE_SEEDS = [
    "站点\r\nMN号;名称;密码;units\r\n88888880000001;北;123456;011=mg/L\r\n".encode("gbk"),
    b"code,register,type,order,scale\nw01018,40001,float32,CDAB,0.1\n",
    "编码,名称,单位,标准编码,st\n925,pm25,ug/m3,,\n107,,mg/m3,a34002,22\nX1,odour,OU,,\n".encode("gbk"),
    _TOML.encode(),
]
CELL_SEEDS = [b"cod<=50; ph=6~9; a21026<=35 mg/m3 day", "氨氮≤８ 日均值、do≥5e0".encode(), b"A[1]x;A[1]?;*x*;tag:north"]
