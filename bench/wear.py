"""Bytes written to disk, which is what wears flash out. Linux only. The cases run side by side."""

import asyncio
import tempfile
import time
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil

from bench import load
from bench.bridges import Subject, envbridge
from envbridge.simulator.instrument import Model, playing
from envproto.modbus import Instrument, Point
from tests.store.files import query
from tests.support.servers import Mosquitto

SECONDS = 180
STATIONS = 2000
HISTORY = 40
"""Records of each station that are stored first, so that each has index pages of its own, as in a full store."""
HUT = "0311000000000001"
INSTRUMENTS = {
    "cod": ("w01018",),
    "ammonia": ("w21003",),
    "flowmeter": ("w00000",),
    "probe": ("w01001", "w01010", "w01014"),
}


async def written(subject: Subject, data_dir: Path) -> tuple[int, int]:
    """The bytes written and the records stored in SECONDS, from one checkpoint to the end of the next.

    We make both checkpoints, as the bridge's own may be hours apart. That counts more of them than really happen.
    """
    path, bridge, own = data_dir / "envbridge.db", psutil.Process(subject.server.process.pid), psutil.Process()
    query(path, "PRAGMA wal_checkpoint")
    records, start = subject.stored(), bridge.io_counters().write_bytes
    await asyncio.sleep(SECONDS)
    start += own.io_counters().write_bytes
    query(path, "PRAGMA wal_checkpoint")
    return bridge.io_counters().write_bytes + own.io_counters().write_bytes - start, subject.stored() - records


async def centre(directory: Path, broker: Mosquitto) -> str:
    """Stations that report every 30 s, evenly spread, so that each record has a commit of its own."""
    data_dir = Path(tempfile.mkdtemp(dir=directory))
    with envbridge("centre", directory, broker, data_dir=str(data_dir)) as subject:
        async with load.stations(subject.port, STATIONS) as stations, asyncio.timeout(SECONDS + 2 * load.PATIENCE):
            for index, station in enumerate(stations):
                station.play(load.frame(index, number) for number in range(HISTORY))
            while subject.stored() < STATIONS * HISTORY:
                await asyncio.sleep(1)
            measured, began, sent = asyncio.create_task(written(subject, data_dir)), time.monotonic(), 0
            while not measured.done():
                stations[sent % STATIONS].play([load.frame(sent % STATIONS, HISTORY + sent // STATIONS)])
                sent += 1
                await asyncio.sleep(began + sent * load.INTERVAL.total_seconds() / STATIONS - time.monotonic())
    count, records = measured.result()
    return f"{records / SECONDS:.0f} records a second: {count / records / 1000:.1f} kB a record"


async def slowed(url: str, seconds: float) -> asyncio.Server:
    """Passes each request on after a delay, as a serial line would."""

    async def relay(requests: asyncio.StreamReader, poller: asyncio.StreamWriter) -> None:
        answers, instrument = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        with closing(poller), closing(instrument), suppress(ConnectionError, asyncio.CancelledError):
            while request := await requests.read(256):
                await asyncio.sleep(seconds)
                instrument.write(request)
                poller.write(await answers.read(256))

    return await asyncio.start_server(relay, "127.0.0.1", 0)


async def start_hut(stack: AsyncExitStack, name: str, directory: Path, broker: Mosquitto, **table: Any) -> Subject:
    """The instruments answer one after another, so that no two records share a commit."""
    devices = []
    for place, (device, codes) in enumerate(INSTRUMENTS.items()):
        points = [{"code": code, "register": 40001 + 2 * n, "type": "float32"} for n, code in enumerate(codes)]
        model = Model(Instrument(Point(**point) for point in points))
        url = await stack.enter_async_context(playing("modbus-tcp://127.0.0.1:0", {1: model}))
        line = await stack.enter_async_context(await slowed(url, 0.2 * place))
        url = f"modbus-tcp://127.0.0.1:{line.sockets[0].getsockname()[1]}"
        devices.append({"station": HUT, "name": device, "url": url, "interval": 5, "points": points})
    subject = envbridge(name, directory, broker, devices=devices, **table)
    await asyncio.to_thread(subject.server.start)
    stack.callback(subject.server.kill)
    return subject


async def hut(name: str, directory: Path, broker: Mosquitto, **table: Any) -> str:
    data_dir = Path(tempfile.mkdtemp(dir=directory))
    async with AsyncExitStack() as stack:
        subject = await start_hut(stack, name, directory, broker, data_dir=str(data_dir), **table)
        await asyncio.sleep(10)  # past the writes of a first start
        count, records = await written(subject, data_dir)
    return f"A hut, {name}: {count / SECONDS * 3600 / 1e6:.1f} MB/h, with {records} records in {SECONDS} s"


async def wear(directory: Path) -> None:
    with Mosquitto(directory) as broker, envbridge("the huts' centre", directory, broker) as upstream:
        gathered = {"store": {"sync_interval": 60}}
        reporting = {
            "stations": [{"id": HUT, "statistics": {"method": "water", "minute_interval": 1}}],
            "centres": [
                {"name": "city", "url": f"hj212://127.0.0.1:{upstream.port}", "st": "32", "password": "123456"}
            ],
        }
        huts = {
            "defaults": {},
            "sync_interval = 60": gathered,
            "statistics and a centre": reporting,
            "statistics, a centre and sync_interval = 60": reporting | gathered,
        }
        cases = [hut(name, directory, broker, **table) for name, table in huts.items()]
        print(*await asyncio.gather(centre(directory, broker), *cases), sep="\n")
        print(f"The huts' centre received {upstream.stored()} records")
