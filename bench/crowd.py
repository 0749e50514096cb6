"""Many connections, silent ones, and ill-behaved ones."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median, quantiles

from bench import load
from bench.bridges import envbridge
from envbridge.tasks import background
from tests.support.redis import Redis
from tests.support.servers import Mosquitto

CROWD = 15_000
SETTLING = 5
"""Seconds for new stations' states to be stored and published."""


async def connections(directory: Path) -> None:
    with Mosquitto(directory) as broker, envbridge("envbridge", directory, broker) as subject:
        subscriber = await load.Subscriber.open(broker.port)
        frames = [load.frame(index, 0) for index in range(CROWD)]
        before, began = subject.memory(), time.perf_counter()
        async with load.stations(subject.port, CROWD, together=CROWD) as stations:
            for station, frame in zip(stations, frames, strict=True):
                station.play([frame])
            arrived = await subscriber.collect(CROWD, subject)
            await asyncio.sleep(SETTLING)
            subject.memory()
    print(f"{len(arrived):,} of {CROWD:,} stations connecting at once served in {max(arrived.values()) - began:.1f} s")
    print(f"Peak memory: {subject.peak / 1e6:.0f} MB, {(subject.peak - before) / CROWD / 1000:.1f} KB more a station")


async def first_frames(directory: Path) -> None:
    """What a station's arrival costs on Redis: its connection, and its first record and state, stored and published."""
    turns = [[await _arrival_cost(directory, count) for count in (1000, 10_000)] for _ in range(5)]
    few, many = (median(costs) for costs in zip(*turns, strict=True))
    ratios = sorted(large / small for small, large in turns)
    print(f"CPU for each station's first frame: {few * 1e6:.0f} µs among 1,000, {many * 1e6:.0f} µs among 10,000")
    print(f"Ratio: {median(ratios):.2f} (rounds from {ratios[0]:.2f} to {ratios[-1]:.2f})")


async def _arrival_cost(directory: Path, count: int) -> float:
    """CPU seconds a station, beyond what the bridge uses while idle."""
    with (
        Mosquitto(directory) as broker,
        Redis(directory) as redis,
        envbridge("envbridge", directory, broker, store={"url": redis.url}) as subject,
    ):
        subscriber = await load.Subscriber.open(broker.port)
        frames = [load.frame(index, 0) for index in range(count)]
        await asyncio.sleep(2)
        cpu = subject.cpu()
        await asyncio.sleep(SETTLING)
        idle, cpu, began = subject.cpu() - cpu, subject.cpu(), time.perf_counter()
        async with load.stations(subject.port, count) as stations:
            for station, frame in zip(stations, frames, strict=True):
                station.play([frame])
            await subscriber.collect(count, subject)
            await asyncio.sleep(SETTLING)
            return (subject.cpu() - cpu - idle * (time.perf_counter() - began) / SETTLING) / count


async def idle(directory: Path) -> None:
    with Mosquitto(directory) as broker, envbridge("envbridge", directory, broker) as subject:
        async with load.stations(subject.port, 1000) as stations:
            for index, station in enumerate(stations):
                station.play([load.frame(index, 0)])
            await asyncio.sleep(8)
            cpu = subject.cpu()
            await asyncio.sleep(30)
            print(f"With 1,000 silent stations: {(subject.cpu() - cpu) / 30:.2%} of a core")


async def neighbours(directory: Path) -> None:
    """How long a good station waits for its acknowledgement, alone and in bad company."""
    with Mosquitto(directory) as broker, envbridge("envbridge", directory, broker) as subject:
        async with AsyncExitStack() as stack:
            lines = [await asyncio.open_connection("127.0.0.1", subject.port) for _ in range(4)]
            for _, writer in lines:
                stack.callback(writer.transport.abort)
            good, flooder, deaf, dripper = lines
            floods = [b"".join(load.frame(index, n) for n in range(100_000)) for index in (1, 2)]
            numbers = itertools.count()
            alone = await _waits(*good, numbers)
            flooder[1].write(floods[0])
            deaf[1].write(floods[1])
            deaf[1].transport.pause_reading()
            async with background(flooder[0].read(), _drip(dripper[1])):
                crowded = await _waits(*good, numbers)
            assert flooder[1].transport.get_write_buffer_size(), "the flood ended before the measurement"
    print(f"99th percentile wait for an acknowledgement: {alone * 1000:.1f} ms alone")
    print(f"Beside a station that floods, one that never reads and one that drips: {crowded * 1000:.1f} ms")


async def _waits(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, numbers: itertools.count) -> float:
    waits = []
    for _ in range(300):
        began = time.perf_counter()
        writer.write(load.frame(0, next(numbers)))
        await reader.readline()
        waits.append(time.perf_counter() - began)
    return quantiles(waits, n=100)[98]


async def _drip(writer: asyncio.StreamWriter) -> None:
    for byte in load.frame(3, 0):
        writer.write(bytes([byte]))
        await asyncio.sleep(1)
