"""Targets that need a running bridge. It runs in this process, on loopback, and must log no error."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import cache
from itertools import count
from logging.handlers import BufferingHandler
from pathlib import Path
from urllib.parse import quote

# The bridge would import these too late for coverage.
import envbridge.api.service
import envbridge.gateway.transports.mqtt
import envbridge.gateway.transports.udp
import envbridge.poller.modbus.server  # noqa: F401
from tests.api.support import bridge
from tests.support.basics import free_port, record, until
from tests.support.servers import Mosquitto
from tests.support.stations import Line, hj212, upload
from tests.support.transports import Topics, Udp

Feed = Callable[[bytes], Awaitable[None]]

_resources = ExitStack()


def stop() -> None:
    """Stops the bridges that targets have started."""
    _resources.close()
    _started.cache_clear()


@cache
def _started(scene: Callable[[Path], AsyncIterator[Feed]]) -> Callable[[bytes], None]:
    return _resources.enter_context(_running(scene))


@contextmanager
def _running(scene: Callable[[Path], AsyncIterator[Feed]]) -> Iterator[Callable[[bytes], None]]:
    errors = BufferingHandler(1_000_000)
    errors.setLevel(logging.ERROR)

    def target(data: bytes) -> None:
        runner.run(feed(data))
        assert not errors.buffer, logging.Formatter().format(errors.buffer[0])

    with ExitStack() as stack:
        logging.root.addHandler(errors)
        stack.callback(logging.root.removeHandler, errors)
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        runner = stack.enter_context(asyncio.Runner(loop_factory=asyncio.new_event_loop))
        context = asynccontextmanager(scene)(directory)
        feed = runner.run(context.__aenter__())
        stack.callback(lambda: runner.run(context.__aexit__(None, None, None)))
        yield target


async def _transports(directory: Path) -> AsyncIterator[Feed]:
    udp, dtu_port, plc_port, numbers = Udp(), free_port(), free_port(), count(1)
    with Mosquitto(directory, "allow_anonymous true\nset_tcp_nodelay true\nlog_type subscribe") as broker:
        topics = Topics(broker.port)
        table = {
            "brokers": [{"name": "main", "url": broker.url}],
            "listeners": [
                *({"protocol": "hj212", **way.keys} for way in (udp, topics)),
                {"protocol": "modbus", "bind": f"127.0.0.1:{dtu_port}"},
            ],
            "devices": [{"station": "D", "url": "dtu://DTU1", "points": [{"code": "cod", "register": 40001}]}],
            "modbus_server": {
                "bind": f"127.0.0.1:{plc_port}",
                "readings": [{"station": "A", "code": "cod", "register": 40001, "status_register": 40003}],
            },
        }
        async with udp, topics, bridge(directory, ("gateway", "poller"), **table):
            await until(lambda: topics.keys["topic"] in broker.log.read_text())
            datagrams, sound = await udp.open("fuzzed"), [await udp.open("A"), await topics.open("A")]

            async def feed(data: bytes) -> None:
                mode, rest = sum(data[:1]), data[1:]
                rest = hj212(rest) if mode & 4 else rest
                cut = len(rest) * (mode >> 3) // 32
                if mode & 2:
                    line = await Line.open(plc_port if mode & 1 else dtu_port)
                    with suppress(ConnectionError):
                        line.send(rest)
                        line.writer.write_eof()
                        await line.reader.read()
                    line.close()
                    return
                for piece in (rest[:cut], rest[cut:]):
                    if mode & 1:  # At QoS 1, half a frame would hold a place in the broker's window.
                        topics.dtu.client.publish(f"{topics.prefix}/fuzzed/up", piece, qos=0)
                    else:
                        datagrams.send(piece)
                sound[mode & 1].send(upload("A", next(numbers)))
                assert b"CN=9014" in await sound[mode & 1].read(None)

            yield feed


def fuzz_transports(data: bytes) -> None:
    """The first byte picks UDP, an MQTT topic, a DTU's port or the Modbus server, an envelope, and where to cut."""
    _started(_transports)(data)


async def _queries(directory: Path) -> AsyncIterator[Feed]:
    async with bridge(directory, stations=[{"id": "A", "tags": ["north"], "limits": {"cod": {"max": 1}}}]) as api:
        await api.seen("A")
        await api.store(record(), record(value=2), record(kind="hour"))

        async def feed(data: bytes) -> None:
            query, _, cursor = data[1:].partition(b" ")
            url = f"{_PATHS[sum(data[:1]) % len(_PATHS)]}?{quote(query, '&=%+')}"
            answer = await api.http.get(url + (f"&cursor={cursor.hex()}" if cursor else ""), timeout=None)
            assert answer.status_code < 500, answer.text

        yield feed


def fuzz_queries(data: bytes) -> None:
    """The first byte picks the route. Then come its query, a space, and what its cursor holds."""
    _started(_queries)(data)


_RANGE = "from=2026-03-01&to=2026-03-01T13:00:00+08:00"
_QUERIES = {
    "/stations": 'q=a&online=false&tag=north&overdue=true "A"',
    "/tags": 'limit=1 "a"',
    "/stations/A/latest": 'limit=1 [0,"","cod"]',
    "/stations/A/records": f"{_RANGE}&kind=hour&order=desc&format=csv [1772337600000,1]",
    "/stations/A/limits": "limit=1 [0]",
    "/stations/A/windows": _RANGE,
    "/records": f"{_RANGE}&kind=realtime&station=A [[1],1772337600.0]",
    "/latest": 'kind=hour ["A",0,"",""]',
    "/alarms": 'state=open&rule=a "1"',
    "/commands": 'status=queued "1"',
    "/jobs": 'limit=1 "1"',
    "/catalog/codes": "protocol=hj212&limit=2 [1]",
    "/catalog/unnamed": 'station=A ["A","x"]',
    "/destinations": 'limit=1 "a"',
    "/destinations/embedded/set-aside": 'limit=1 ["a","b"]',
    "/rejects": 'reason=junk "1"',
    "/dtu-packets": 'station=A "a/b"',
    "/reports/delivery": f'{_RANGE}&kind=hour&format=csv "0"',
    "/reports/validity": f'{_RANGE}&station=A "0"',
    "/reports/emissions": "station=A&day=2026-03-01",
    "/audit": f'{_RANGE}&actor=a "1"',
}
_PATHS = list(_QUERIES)
QUERY_SEEDS = [bytes([index]) + query.encode() for index, query in enumerate(_QUERIES.values())]
TRANSPORT_SEEDS = [
    *(bytes([mode]) + b"IMEI:860000000000001" + upload("B", 1) * 2 + b"\xfe" for mode in (0, 1, 0x80, 0x81)),
    *(bytes([mode]) + upload("B", 2, extra="Flag=7;PNUM=2;PNO=1")[6:-6] for mode in (4, 0x85)),
    b"\2DTU1DTU1\1\3\2\0\1\x79\x84",
    bytes.fromhex("03 0001 0000 0006 01 03 0000 0003"),
]
