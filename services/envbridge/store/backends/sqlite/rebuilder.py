"""Rebuilds the database while it is in use, if it is damaged or has the layout of an earlier format.

It is copied into a new file in the background, which replaces it during a short pause. The old file stays whole
until then, so a kill at any moment loses nothing.
"""

import asyncio
import logging
import shutil
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from envbridge.store.backends.sqlite import file
from envbridge.store.backends.sqlite.appender import Appender
from envbridge.store.backends.sqlite.copy import STEP, Copy, SourceFile
from envbridge.store.backends.sqlite.engine import Engine
from envbridge.store.losses import damaged_store
from envbridge.store.types import StoreError
from envbridge.tasks import run_shielded, wait

log = logging.getLogger(__name__)

T = TypeVar("T")

RETRY = 60.0
# The free disk that a copy needs, as a share of the file, with a margin so that the size limit evicts nothing.
_ROOM_FOR_DAMAGED, _ROOM_FOR_OUTDATED = 1.2, 0.6


class Rebuilder:
    """The background job that rebuilds the file. `state` describes its progress or its problem, if any."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.state: str | None = None

    async def run(self) -> None:
        engine = self._engine
        while True:
            if not engine.outdated:
                await engine.damaged.wait()
            try:
                with ThreadPoolExecutor(1, "rebuild") as self._thread:
                    await self._rebuild()
                self.state = None
            except Exception as error:
                self.state = f"{self._reason()} and cannot be rebuilt: {error}"
                log.error("%s", self.state, exc_info=not isinstance(error, StoreError | OSError | sqlite3.Error))
                await wait(asyncio.Event() if engine.damaged.is_set() else engine.damaged, RETRY)

    def _reason(self) -> str:
        return "the store is damaged" if self._engine.damaged.is_set() else "the store has the layout of format 1"

    async def _rebuild(self) -> None:
        engine, new = self._engine, file.sibling(self._engine.path, ".new")
        self._require_room()
        log.info("%s, and is being rebuilt", self._reason())
        source = SourceFile(engine.handle, engine.findings)
        try:
            copy = await self._in_thread(Copy, source, new)
            try:
                await self._copy_most(copy)
                await run_shielded(engine.write_lock, lambda: self._finish(copy))
            finally:
                await self._in_thread(copy.close)
        finally:
            # This runs after any step in progress, which a stop does not interrupt.
            async with engine.write_lock:
                engine.appender.changed_keys = None
                source.close()
                new.unlink(missing_ok=True)

    def _require_room(self) -> None:
        path = self._engine.path
        if self._engine.watch.gone:
            raise StoreError("its file is gone")
        share = _ROOM_FOR_OUTDATED if self._engine.outdated else _ROOM_FOR_DAMAGED
        needed = path.stat().st_size * share + file.reserve(path)
        if shutil.disk_usage(path).free < needed:
            raise StoreError(f"that needs {needed / 1e6:,.0f} MB of free disk")

    async def _copy_most(self, copy: Copy) -> None:
        appender = self._engine.appender
        await self._catch_up(copy)
        async with self._engine.write_lock:
            appender.changed_keys = set()
        await self._in_thread(copy.copy_documents)
        await self._catch_up(copy)
        await self._in_thread(copy.index)

    async def _catch_up(self, copy: Copy) -> None:
        while (head := self._engine.appender.synced_head) - copy.source.after > STEP:
            self.state = f"{self._reason()}, and is being rebuilt: {copy.count:,} records are copied"
            began = time.monotonic()
            await self._in_thread(copy.copy_rows, head)
            await asyncio.sleep((time.monotonic() - began) / 2)  # yields the GIL to the event loop

    async def _finish(self, copy: Copy) -> None:
        engine, old = self._engine, self._engine.appender
        engine.check_files()
        if engine.watch.gone:
            raise StoreError("its file is gone")
        shrunk = engine.watch.shrunk
        await self._in_thread(copy.copy_remaining_rows, old.synced_head)
        await self._in_thread(copy.copy_again, old.changed_keys or ())
        # A file may be shortened with no harm, as by a checkpoint from outside.
        damaged = copy.source.salvage.damage_seen or (engine.damaged.is_set() and not shrunk)
        if damaged:
            kept = f"{file.NAME}.damaged"
            engine.findings.add(damaged_store(f"its file was rebuilt, and the old one is kept as {kept}"))
        changes = old.counters.get(file.CHANGES, 0)
        counters = await self._in_thread(
            lambda: copy.finish(old.synced_head, changes, live=True, restored=shrunk and damaged)
        )
        await self._in_thread(file.sync, copy.path)
        copy.source.close()
        async with engine.disconnected():
            await self._in_thread(file.install, copy.path, engine.path, "damaged" if damaged else "migrated")
            engine.appender = Appender(old.synced_head, counters)
            engine.appender.take_unsynced(old)
            engine.outdated = False
            engine.damaged.clear()
        log.info("the store is rebuilt, with %d records", copy.count)

    async def _in_thread(self, function: Callable[..., T], *args: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *args)
