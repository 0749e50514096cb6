"""Loads and starts the alarm processor once there is a rule or a limit."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from importlib import import_module

from envbridge.app.alarms import JOB, LEASE, PACE, SAVE_EVERY, has_rules
from envbridge.app.context import Context
from envbridge.tasks import attempt, background, wait


@asynccontextmanager
async def running(context: Context) -> AsyncIterator[None]:
    standby = _Standby(context)
    async with AsyncExitStack() as stack:

        async def start_alarms_when_needed() -> None:
            with context.registry.watching(standby.settings_changed):
                while not (await attempt(standby.step) and standby.needed):
                    await wait(standby.limits_set, PACE)
                    standby.limits_set.clear()
            await stack.enter_async_context(import_module("envbridge.processors.alarms").running(context))

        try:
            async with background(start_alarms_when_needed()):
                yield
        finally:
            await attempt(standby.save)


class _Standby:
    """Moves the processor's place along the log while there are no rules, since a rule judges only what follows it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._passed: list[int] | None = None
        """How far the log had grown when there were last no rules, if that is not saved yet."""
        self._save_at = 0.0
        self.needed = has_rules(context)
        self.limits_set = asyncio.Event()

    def settings_changed(self, stations: Iterable[str]) -> None:
        if any(known.limits for known in filter(None, map(self._context.registry.stations.get, stations))):
            self.needed = True
            self.limits_set.set()

    async def step(self) -> None:
        end = await self._store.consumer(JOB).end()
        await self._context.registry.refresh()  # Limits that were set before those records came must apply to them.
        is_due = time.monotonic() >= self._save_at
        if not self.needed and (self._context.config.alarms or (is_due and await self._has_leftovers())):
            self.needed = True
        if not self.needed:
            self._passed = end
        if self.needed or is_due:
            await self.save()

    async def _has_leftovers(self) -> bool:
        """Whether the processor must still clear or send the alarms of rules that are gone."""
        alarms = self._store.alarms
        return bool((await alarms.progress()).unsent) or any(each.tracks for each in (await alarms.states()).values())

    async def save(self) -> None:
        """Does nothing if another process holds the lease."""
        store = self._store
        if self._passed and await store.leads(JOB, LEASE):
            progress = await store.alarms.progress()
            cursors = list(map(max, progress.cursors, self._passed))
            if cursors != progress.cursors and not progress.unsent:
                await store.alarms.commit(progress, cursors)
            await store.leads(JOB, 0)
        self._passed, self._save_at = None, time.monotonic() + SAVE_EVERY
