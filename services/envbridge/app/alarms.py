"""What every process does for alarms, since the alarm processor's own process may be down."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import get_args

from envbridge.app.context import Context
from envbridge.store.state.uptime import BEAT
from envbridge.tasks import attempt, background, repeat
from envproto.alarms.limits import JudgedKind

JOB = "alarms"
LEASE = 15.0
PACE = 1.0
SAVE_EVERY = 60.0


def has_rules(context: Context) -> bool:
    return bool(context.config.alarms) or any(station.limits for station in context.registry.stations.values())


@asynccontextmanager
async def supporting(context: Context) -> AsyncIterator[None]:
    """Has retention wait for the processor while there are rules, and notes that this process's services are up."""
    store, consumer = context.store, context.store.consumer(JOB)

    async def register() -> None:
        progress = await store.alarms.progress()
        if has_rules(context):
            await consumer.register(dict.fromkeys(get_args(JudgedKind), 0))
            await consumer.commit(progress.cursors)
        else:
            await consumer.unregister()

    async def beat() -> None:
        if not store.problem:
            await store.uptimes.beat(context.services)

    await attempt(register)  # before any record comes, so that on a new store the processor starts before the first
    async with background(repeat(register, 10), repeat(beat, BEAT)):
        yield
