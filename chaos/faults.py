"""What a fault is, and those that can befall any server."""

import asyncio
import signal
from collections.abc import Awaitable, Callable

from tests.support.servers import Server

SETTLING = 120
"""Seconds in which the bridge must get over a fault."""

Fault = Callable[[float], Awaitable[None]]
"""Takes how long it should last."""


async def restart(server: Server, number: int, seconds: float) -> None:
    await asyncio.to_thread(server.stop, number)
    await asyncio.sleep(min(seconds, 2))
    await asyncio.to_thread(server.start)


async def freeze(server: Server, seconds: float) -> None:
    server.process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(seconds)
    server.process.send_signal(signal.SIGCONT)
