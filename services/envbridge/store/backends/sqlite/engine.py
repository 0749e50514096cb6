"""The open database. One connection writes, one serves the queues, and one the searches."""

import asyncio
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from pathlib import Path
from typing import Any, TypeVar

from envbridge.store import losses
from envbridge.store.backends.sqlite import documents, file
from envbridge.store.backends.sqlite.appender import Appender
from envbridge.store.backends.sqlite.maintenance import ROLLED_BACK, SqliteMaintenance
from envbridge.store.backends.sqlite.salvage import Salvage
from envbridge.store.backends.sqlite.sql import Worker, connect, is_damage, transaction
from envbridge.store.backends.sqlite.watch import FilePosition, FileWatch, last_position
from envbridge.store.losses import Findings
from envbridge.store.types import StoreError
from envbridge.tasks import run_shielded

log = logging.getLogger(__name__)

T = TypeVar("T")

_READ_ONLY = "PRAGMA query_only = ON;"
_GONE = (
    "the store is damaged: its file was deleted, emptied or replaced under the running bridge, so nothing is "
    "acknowledged; put the file back, or restart once the destinations have caught up"
)
_SHRUNK = "the store's file was cut short or lost its header, so nothing is acknowledged until the file is rebuilt"


class Engine:
    """Runs functions on the connections, turns each fault into a StoreError, and notices damage."""

    def __init__(self, path: Path, findings: Findings) -> None:
        self.path = path
        self.findings = findings
        self.damaged = asyncio.Event()
        self.write_lock = asyncio.Lock()
        self._connected = asyncio.Event()
        try:
            self._prepare()
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            log.error("the store cannot be opened (%s), so it is rebuilt first", error)
            SqliteMaintenance(path.parent, findings, lambda *_: None).rebuild()
            self._prepare()
        self._connect()

    def _prepare(self) -> None:
        """Migrates the file, and compares it with the position that the last run noted."""
        file.prepare(self.path)
        noted = last_position(self.path)
        with closing(connect(self.path)) as db:
            counters, head = file.counters(db), file.head(db)
            if head < noted.head or counters.get(file.CHANGES, 0) < noted.changes:
                if head < noted.head:
                    loss = losses.missing_records(0, head + 1, noted.head, ROLLED_BACK)
                else:
                    loss = losses.damaged_store(f"recent changes went missing: {ROLLED_BACK}")
                self.findings.add(loss)
                head = max(head, noted.head)  # no seq is used twice
                counters |= {file.HOLES: head, file.CHANGES: noted.changes}
                with transaction(db):
                    documents.put(db, losses.TABLE, {loss.key: loss.document()})
                    file.set_counters(db, counters)
                    file.mark_restored(db)
            self.appender = Appender(head, counters)
            self.outdated = file.needs_rewrite(db)

    def _connect(self) -> None:
        with ExitStack() as stack:
            self.handle = stack.enter_context(self.path.open("rb"))
            self.salvage = Salvage(self.handle, self.findings)
            # The writer closes last: only it may checkpoint.
            self._writer = stack.enter_context(closing(Worker(self.path, file.writer_pragmas(self.path))))
            self._reader = stack.enter_context(closing(Worker(self.path, f"{_READ_ONLY} PRAGMA cache_size = -500;")))
            self._searcher = stack.enter_context(closing(Worker(self.path, _READ_ONLY)))
            self.watch = stack.enter_context(closing(FileWatch(self.handle)))
            self._connections = stack.pop_all()
        self._connected.set()

    def close(self) -> None:
        self._connections.close()

    @asynccontextmanager
    async def disconnected(self) -> AsyncIterator[None]:
        """Closes the connections so that the file can be replaced. The caller holds `write_lock`, and reads wait."""
        self._connected.clear()
        try:
            await asyncio.to_thread(self.close)
            yield
        finally:
            self._connect()

    @property
    def problem(self) -> str | None:
        """Why a commit would not be durable, if there is a reason."""
        return _GONE if self.watch.gone else _SHRUNK if self.watch.shrunk else None

    async def read(self, function: Callable[..., T], *args: Any, search: bool = False) -> T:
        while not self._connected.is_set():
            await self._connected.wait()
        return await self._run(self._searcher if search else self._reader, function, *args)

    async def write(self, function: Callable[[Appender, sqlite3.Connection], T], acknowledged: bool = False) -> T:
        """Runs a write. An `acknowledged` one fails if the file was deleted or replaced before or during it."""

        async def checked() -> T:
            self.check_files()
            if self.problem and (acknowledged or self.watch.shrunk):
                raise StoreError(self.problem)
            try:
                result = await self._run(self._writer, lambda db: function(self.appender, db))
            finally:
                self.check_files(after_own_write=True)
            if self.problem and acknowledged:
                raise StoreError(self.problem)
            appender = self.appender
            self.watch.note(FilePosition(appender.synced_head, appender.counters.get(file.CHANGES, 0), appender.holes))
            return result

        return await run_shielded(self.write_lock, checked)

    def check_files(self, after_own_write: bool = False) -> None:
        """Checks the files for truncation and replacement. Call it only between writes, which may shrink them."""
        before = self.problem
        self.watch.check_files(after_own_write)
        if self.problem and self.problem != before:
            log.error("%s", self.problem)
        if self.watch.shrunk:
            self.damaged.set()

    async def _run(self, worker: Worker, function: Callable[..., T], *args: Any) -> T:
        try:
            return await worker.run(function, *args)
        except (sqlite3.Error, OSError) as error:
            if not is_damage(error):
                raise StoreError(str(error)) from error
            self.damaged.set()
            raise StoreError(f"the store is damaged ({error}), and this must wait until it is rebuilt") from error
        finally:
            if self.salvage.damage_seen:
                self.damaged.set()
