"""A platform's worth of stations on three gateways and Redis, with one gateway killed half-way."""

import asyncio
import json
import multiprocessing
import random
import socket
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median, quantiles

import uvloop

from bench import load
from bench.bridges import Subject
from tests.support.basics import free_port
from tests.support.redis import Redis
from tests.support.servers import Bridge, Mosquitto

STATIONS = 45_000
GATEWAYS = 3
FRAMES = 20
"""From each station, which makes ten minutes."""
INTERVAL = load.INTERVAL.total_seconds()
OUTAGE = 10
"""Seconds until the killed gateway is started again."""
MAX_CONNECTIONS = 19_000
"""For each gateway, so that the run fits a limit of 20,000 open files."""
RESEND = 10
SAMPLE = 5
_BIND_ADDRESS_NO_PORT = 24  # Linux's; Python names it from 3.12 on


async def _dial(index: int, port: int) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """From a loopback address of its own. On one address the ports run short, and each connect takes milliseconds."""
    with socket.socket() as sock:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_IP, _BIND_ADDRESS_NO_PORT, 1)
        sock.bind((f"127.1.{index >> 8}.{index & 255}", 0))
        await asyncio.get_running_loop().sock_connect(sock, ("127.0.0.1", port))
        return await asyncio.open_connection(sock=sock.dup())


async def _station(index: int, ports: list[int], began: float) -> list[float]:
    """Reports by the clock, and resends through any gateway until acknowledged. Returns each frame's wait."""
    waits, port, writer = [], ports[index % len(ports)], None
    for number in range(FRAMES):
        due = began + (number + index / STATIONS) * INTERVAL
        await asyncio.sleep(due - time.monotonic())
        frame = load.frame(index, number)
        while True:
            try:
                async with asyncio.timeout(RESEND):
                    if writer is None:
                        reader, writer = await _dial(index, port)
                    writer.write(frame)
                    reply = await reader.readuntil(b"\r\n")
                break
            except (OSError, EOFError):
                if writer:
                    writer.transport.abort()
                port, writer = random.choice(ports), None
                await asyncio.sleep(random.random())
        assert b"CN=9014" in reply, reply
        assert frame[6:26] in reply, reply  # its QN
        waits.append(time.monotonic() - due)
    with closing(writer):
        await asyncio.sleep(began + FRAMES * INTERVAL - time.monotonic())
    return waits


def _play(indexes: range, ports: list[int], began: float) -> list[list[float]]:
    """In a process of its own, which may not open files enough for all the stations."""

    async def play() -> list[list[float]]:
        async with asyncio.timeout(FRAMES * INTERVAL + load.PATIENCE):
            return await asyncio.gather(*(_station(index, ports, began) for index in indexes))

    return uvloop.run(play())


def _deployment(directory: Path, redis: Redis, broker: Mosquitto) -> list[Subject]:
    """The gateways come first, and the API last."""
    table = {"store": {"url": redis.url}, "brokers": [{"name": "bench", "url": broker.url}]}
    subjects = []
    for number in range(GATEWAYS):
        port = free_port()
        listener = {"protocol": "hj212", "bind": f"127.0.0.1:{port}", "max_connections": MAX_CONNECTIONS}
        subjects.append(Subject(f"gateway {number}", Bridge(directory, "gateway", listeners=[listener], **table), port))
    for services in (["forwarder"], ["poller", "uplink"], ["api"]):
        subjects.append(Subject(", ".join(services), Bridge(directory, *services, **table), 0))
    return subjects


async def _kill_and_restart(gateway: Subject, moment: float) -> None:
    await asyncio.sleep(moment - time.monotonic())
    gateway.server.kill()
    await asyncio.sleep(OUTAGE)
    await asyncio.to_thread(gateway.server.start)


async def _watch(subjects: list[Subject], api: Subject, began: float) -> tuple[list[int], dict[str, float]]:
    """The broker's backlog throughout, and each process's cores once all stations are in, before the kill."""
    backlogs, cpu = [], {}
    first, last = 2 * INTERVAL, FRAMES // 2 * INTERVAL - SAMPLE
    for second in range(SAMPLE, int(FRAMES * INTERVAL), SAMPLE):
        await asyncio.sleep(began + second - time.monotonic())
        [destination] = json.loads(await asyncio.to_thread(api.get, "/api/v1/destinations"))["items"]
        backlogs.append(destination["backlog"])
        for subject in subjects:
            if subject.server.process.poll() is None:
                subject.memory()
            if second in (first, last):
                cpu[subject.name] = subject.cpu() - cpu.get(subject.name, 0)
    return backlogs, {name: seconds / (last - first) for name, seconds in cpu.items()}


async def fleet(directory: Path) -> None:
    with ExitStack() as stack:
        broker, redis = stack.enter_context(Mosquitto(directory)), stack.enter_context(Redis(directory))
        bridges = [stack.enter_context(subject) for subject in _deployment(directory, redis, broker)]
        subjects, ports = [*bridges, Subject("Redis", redis, redis.port)], [each.port for each in bridges[:GATEWAYS]]
        subscriber = await load.Subscriber.open(broker.port)
        pool = stack.enter_context(ProcessPoolExecutor(GATEWAYS, multiprocessing.get_context("spawn")))
        began = time.monotonic() + 5
        shares = [range(first, STATIONS, GATEWAYS) for first in range(GATEWAYS)]
        (backlogs, cores), _, *played = await asyncio.gather(
            _watch(subjects, bridges[-1], began),
            _kill_and_restart(bridges[0], began + FRAMES // 2 * INTERVAL),
            *(asyncio.wrap_future(pool.submit(_play, share, ports, began)) for share in shares),
        )
        waits = [station for share in played for station in share]
        arrived = await subscriber.collect(STATIONS * FRAMES, bridges[-1])
        used = redis.client.info("memory")["used_memory"]
    print(f"{sum(map(len, waits)):,} frames acknowledged, and {len(arrived):,} distinct records at the subscriber")
    per_minute = 60 // SAMPLE
    minutes = [backlogs[at : at + per_minute] for at in range(0, len(backlogs), per_minute)]
    print(f"Backlog by minute, median: {[round(median(each)) for each in minutes]}; most: {list(map(max, minutes))}")
    half = FRAMES // 2
    for name, part in {"connecting": (0, 1), "steady": (1, half), "after the kill": (half, half + 1)}.items():
        some = [wait for station in waits for wait in station[slice(*part)]]
        middle, tail = (1000 * quantiles(some, n=100)[percent - 1] for percent in (50, 99))
        print(f"Acknowledged, {name}: median {middle:.0f} ms, 99th percentile {tail:.0f} ms, worst {max(some):.1f} s")
    for subject in subjects:
        print(f"{subject.name:15}{cores[subject.name]:6.3f} cores{subject.peak / 1e6:6.0f} MB at most")
    print(f"Redis's used_memory: {used / len(arrived):,.0f} bytes a record")
    tracebacks = sum(log.read_text().count("Traceback") for log in directory.glob("envbridge*.log"))
    assert not tracebacks, f"the logs have {tracebacks} tracebacks"
